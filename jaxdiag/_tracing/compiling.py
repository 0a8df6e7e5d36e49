"""Compiles once for each computation, whichever closure or operator it arrives in."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import failures
from jaxdiag._tracing.evaluation import Binder, binding_with, run_steps
from jaxdiag._tracing.program import NEEDS_VALUES, Bundle, Code, Program, trace
from jaxdiag._tracing.xla import backends

_MOST_COMPILED = 256
# A callback keeps alive whatever it captured, such as a factorization.
_MOST_WITH_CALLBACKS = 8


def call(fn: Callable[..., PyTree], *args: PyTree, **static: Hashable) -> PyTree:
    """`fn(*args, **static)`, compiled. `fn` must not differentiate the programs in `args`."""
    codes: list[Code] = []
    # Derivative rules (`jax.nn.relu` has one) cannot be compared, and concrete arrays use none.
    keeps_rules = trees.is_traced(args)

    def visit(node: Any) -> Any:
        if isinstance(node, Bundle):
            programs = jax.tree.map(visit, node.open(), is_leaf=_holds_code)
            return dataclasses.replace(node, structure=jax.tree.structure(programs))
        if isinstance(node, Program):
            codes.append(node.code)
            return node if keeps_rules else Program(node.data, node.code.without_rules)
        return node

    leaves, structure = trees.flatten(jax.tree.map(visit, args, is_leaf=_holds_code))
    has_callback = any("callback" in eqn.params for code in codes for eqn in code.equations)
    cached = _few_jits if has_callback else _many_jits
    return cached(fn, structure, tuple(static.items()))(*leaves)


def call_now(fn: Callable[..., PyTree], *args: PyTree, **static: Hashable) -> PyTree:
    """`call`, with no derivative. Unless `args` are traced, it gives values even inside `jit`."""
    if trees.is_traced(args):
        return call(fn, *jax.lax.stop_gradient(args), **static)
    with jax.core.eval_context():
        return call(fn, *args, **static)


def call_closure(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, compiled, with a warning if it gives NaN. It is safe inside a loop on CPU."""
    structure = []

    def flat() -> list[jax.Array]:
        # The structure stays out of the cache's key: that of a linearization is new every time.
        leaves, treedef = trees.flatten(fn())
        structure.append(treedef)
        return leaves

    program = None
    with contextlib.suppress(*NEEDS_VALUES):
        program = trace(flat)
    if program is None:
        # Outside `jit`, `jax.grad` allows Python control flow on values, so we do too.
        return fn()
    leaves = call_program(program)
    if failures.has_checks(program.code):
        failures.explain(leaves, lambda: program)
    return structure[-1].unflatten(leaves)


def call_program(program: Program, *args: PyTree) -> PyTree:
    """`program(*args)`, compiled, with any warnings of `failures.warn_unless`."""
    result, verdicts = call(_run, program, *args)
    for holds, (_, message) in zip(verdicts, failures.pending_warnings(program.code), strict=True):
        failures.warn_unless(holds, message)
    return result


def _run(program: Program, *args: PyTree) -> tuple[PyTree, list[jax.Array]]:
    code = program.code

    def run(binder: Binder) -> tuple[PyTree, list[jax.Array]]:
        values = program.data_values() | program.argument_values(args)
        run_steps(code.steps, values, binding_with(binder))
        verdicts = [values[slot] for slot, _ in failures.pending_warnings(code)]
        return program.results(values), verdicts

    return backends.with_binder(code.steps, run)


def _holds_code(node: Any) -> bool:
    return isinstance(node, Program | Bundle)


def _jit(fn: Callable[..., PyTree], structure: Any, static: tuple[Any, ...]) -> Any:
    # JAX's caches see the arrays alone, and drop their entries when this function is dropped.
    def compiled(*leaves: jax.Array) -> PyTree:
        return fn(*structure.unflatten(leaves), **dict(static))

    compiled.__name__ = compiled.__qualname__ = fn.__name__.strip("_")
    return jax.jit(compiled)


_many_jits = functools.lru_cache(_MOST_COMPILED)(_jit)
_few_jits = functools.lru_cache(_MOST_WITH_CALLBACKS)(_jit)
