"""The command line of a script, and the Markdown tables that it prints."""

import argparse
import inspect
import os
import platform
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax


def main(description: str | None, tables: Mapping[str, Callable[..., None]]) -> None:
    """Runs the function that the first argument names, or else the first of `tables`.

    A function's docstring is its help. Its positional parameter takes the remaining arguments, and
    each keyword parameter is an option of its default's type.
    """
    parser = argparse.ArgumentParser(description=description)
    commands = parser.add_subparsers(
        dest="table", title="tables, of which the first is the default"
    )
    for name, table in tables.items():
        text = inspect.getdoc(table) or ""
        summary = text.splitlines()[0].replace("%", "%%")
        command = commands.add_parser(name, help=summary, description=text)
        for parameter in inspect.signature(table).parameters.values():
            _add_argument(command, parameter)

    arguments = sys.argv[1:]
    if not arguments or arguments[0] not in (*tables, "-h", "--help"):
        arguments.insert(0, next(iter(tables)))
    options = vars(parser.parse_args(arguments))
    tables[options.pop("table")](**options)


def _add_argument(command: argparse.ArgumentParser, parameter: inspect.Parameter) -> None:
    flag, default = f"--{parameter.name}", parameter.default
    if parameter.kind != parameter.KEYWORD_ONLY:
        command.add_argument(parameter.name, nargs="*")
    elif isinstance(default, bool):
        command.add_argument(flag, action="store_true")
    elif parameter.annotation == Sequence[int]:
        command.add_argument(flag, type=int, nargs="+", default=default)
    elif parameter.annotation == Sequence[str]:
        command.add_argument(flag, nargs="+", default=default)
    else:
        command.add_argument(flag, type=type(default), default=default)


def chosen(names: Iterable[str], rows: Sequence[str]) -> list[str]:
    """The rows that were asked for, or all of `names` if none was."""
    names = list(names)
    for row in rows:
        if row not in names:
            sys.exit(f"There is no row {row!r}. Pass any of {names}, or -h for the tables.")
    return list(rows) or names


def print_header(*columns: str) -> None:
    device = jax.devices()[0]
    print(
        f"\njax {jax.__version__}, Python {platform.python_version()}, "
        f"{device.device_kind}, {os.cpu_count()} cores\n"
    )
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds: float) -> str:
    if seconds < 0.1:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e3:.0f} ms"
