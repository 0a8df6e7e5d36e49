"""Says why a result is NaN, at no cost to a call that succeeds.

A check gives its verdict a name, which stays in the jaxpr and vanishes when that is lowered.
Outside `jit`, a program that gave NaN runs once more, with callbacks on the named verdicts.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import evaluation, jaxprs
from jaxdiag._tracing.program import Code, Program

_WARNING = "jaxdiag warns: "
_LIBRARIES = ("jaxdiag", "jax", "optax")
_ERROR = "jaxdiag refuses: "
_NOTICE = "jaxdiag notes: "


def checked(holds: Any, message: str, *, raises: bool = False) -> jax.Array:
    """`holds`. If any of it is false and the result is NaN, the user is told `message`."""
    name = (_ERROR if raises else _WARNING) + message
    if not trees.is_traced(holds) and not np.all(np.asarray(holds)):
        _tell(name)
    return checkpoint_name(holds, name)


def nan_unless(holds: Any, tree: PyTree, message: str) -> PyTree:
    return trees.nan_unless(checked(holds, message), tree)


def nan_if_negative(tree: PyTree, name: str) -> PyTree:
    """For an argument whose signs could not be seen, because it is traced."""
    holds = trees.all_true(jax.tree.map(lambda leaf: leaf >= 0, tree))
    message = f"The result is NaN because `{name}` has a negative entry. Pass numbers from 0 up."
    return nan_unless(holds, tree, message)


def warn_unless(holds: jax.Array, message: str) -> None:
    """A warning that leaves the result as it is. Under `jit` its test is dropped as unused."""
    if trees.is_traced(holds):
        checkpoint_name(holds, _NOTICE + message)
    elif not holds:
        warn(message)


def pending_warnings(code: Code) -> list[tuple[int, str]]:
    """The slot of each verdict that `warn_unless` has left in `code`, with its message."""
    names = ((step.outputs, jaxprs.parameters(step.eqn).get("name")) for step in code.steps)
    return [
        (outputs[0], name.removeprefix(_NOTICE))
        for outputs, name in names
        if isinstance(name, str) and name.startswith(_NOTICE)
    ]


def narrow(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` in the dtypes of `like`, with a warning if float16 cannot hold its entries."""
    result = trees.cast_like(tree, like)
    fits = []
    for wide, leaf in zip(*map(jax.tree.leaves, (tree, result)), strict=True):
        if leaf.dtype == jnp.float16 != wide.dtype:
            # A few entries may be tiny by chance, or be the rounding error of a zero.
            underflows = 10 * jnp.sum((leaf == 0) & (wide != 0)) > jnp.sum(wide != 0)
            fits.append(~(underflows | jnp.any(jnp.isinf(leaf) & jnp.isfinite(wide))))
    if fits:
        warn_unless(
            trees.all_true(fits),
            "The diagonal has entries that float16 cannot hold, below 6e-8 or above 65,504. They "
            "became 0 or infinity. Pass the parameters in float32, and cast them in the function.",
        )
    return result


def has_checks(code: Code) -> bool:
    return any(map(_name_of, code.equations))


def explain(result: PyTree, *suspects: Callable[[], Program]) -> bool:
    """If `result` is known to hold a NaN, tells of the first check in `suspects` that fails.

    Each suspect makes a program of no arguments. A later one runs only if the earlier are finite.
    Returns whether there was a NaN.
    """
    # Under `grad` alone, this gives the values themselves.
    leaves = [x for x in jax.tree.leaves(result) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    leaves = jax.lax.stop_gradient(leaves) if trees.is_traced(leaves) else leaves
    if trees.is_traced(leaves) or not _is_true(_has_nan(leaves)):
        return False
    for suspect in suspects:
        failed, is_nan = _replay(suspect())
        if failed:
            _tell(failed[0])
        if failed or is_nan:
            break
    return True


def _replay(program: Program) -> tuple[list[str], bool]:
    """The names of the checks that fail, in the program's order, and whether it gives NaN."""
    failed: set[str] = set()

    def record(name: str, holds: Any) -> None:
        if not holds.all():
            failed.add(name)

    def binder(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
        name = _name_of(eqn)
        if name:
            jax.debug.callback(functools.partial(record, name), inputs[0])
        elif any(map(_name_of, jaxprs.walk(eqn))):
            eqn = evaluation.rewrite_bodies(eqn, binder)
        return evaluation.bind(eqn, inputs)

    program = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if trees.is_traced(x) else x, program)
    is_nan = _is_true(jax.jit(lambda program: _has_nan(program(binder=binder)))(program))
    jax.effects_barrier()
    return [name for name in map(_name_of, program.code.equations) if name in failed], is_nan


@jax.jit
def _has_nan(tree: PyTree) -> jax.Array:
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return trees.any_true(list(map(jnp.isnan, leaves)))


def _is_true(flag: jax.Array) -> bool:
    return not trees.is_traced(flag) and bool(flag)


def _name_of(eqn: jaxprs.Equation) -> str:
    name = jaxprs.parameters(eqn).get("name")
    return name if isinstance(name, str) and name.startswith((_WARNING, _ERROR)) else ""


def _tell(name: str) -> None:
    if name.startswith(_ERROR):
        raise ValueError(name.removeprefix(_ERROR))
    warn(name.removeprefix(_WARNING))


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
