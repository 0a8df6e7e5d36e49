"""The program of one example, as `unbatching.py` finds it in the program of a batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding
from jaxdiag._tracing.evaluation import Atom, Call, Values, read, run_steps

# Where a value holds the examples: along an axis; None if they share it; or "sum" if it is a sum
# over them, of which one example's program computes that example's term.
Axis = int | None | Literal["sum"]


class View(NamedTuple):
    """A value of the batch, as one example sees it."""

    slot: Any
    axis: Axis

    @property
    def has_rows(self) -> bool:
        """Whether each example has a part of its own."""
        return isinstance(self.axis, int)


def views_of(atoms: Iterable[Atom], axes: Iterable[Axis]) -> list[View]:
    return [View(atom, axis) for atom, axis in zip(atoms, axes, strict=True)]


class Unbatched(NamedTuple):
    """A step for one example."""

    apply: Callable[[Sequence[Any]], Sequence[Any]]
    inputs: list[View]
    outputs: list[View]
    # Whether it multiplies by its shared inputs, or looks rows up in them. The per-example
    # gradients of such a table have shortcuts, as long as nothing else is done to it first.
    reads_tables: bool = False


class ExamplePlan(NamedTuple):
    """One example's steps, and the values that they read from the batch's program."""

    count: int  # type: ignore[assignment]
    steps: list[Unbatched]
    # The inputs in which the results have a derivative, and the others. A weight need not be a
    # parameter: it is an activation wherever the walk ended at a step that mixes the examples.
    weights: list[View]
    constants: list[View]
    results: list[View]

    def run(self, inputs: dict[View, Any]) -> list[jax.Array]:
        """The results for one example, from its view of each of the weights and the constants."""
        values = dict(inputs)
        steps = (Call(step.apply, _names(step.inputs), tuple(step.outputs)) for step in self.steps)
        run_steps(steps, values)
        return [jnp.asarray(value) for value in read(_names(self.results), values)]


def _names(views: Iterable[View]) -> tuple[Any, ...]:
    """A literal stands for itself, and any other value is named by its view."""
    return tuple(view if isinstance(view.slot, int) else view.slot for view in views)


class ExampleFunction:
    """A plan with the batch's constants, as a function of the weights and of one row of `rows`."""

    def __init__(self, plan: ExamplePlan, values: Values) -> None:
        """`values` holds the constants, for the whole batch."""
        self._plan = plan
        self._shared = {view: values[view.slot] for view in plan.constants if not view.has_rows}
        self._split = [view for view in plan.constants if view.has_rows]
        # An example's number tells it which row of a weight is its own.
        self.rows = [rows_of(values[slot], axis, plan.count) for slot, axis in self._split]
        self.rows.append(jnp.arange(plan.count, dtype=jnp.int32))

    def __call__(self, weights: Values, example: Sequence[jax.Array]) -> list[jax.Array]:
        *constants, number = example
        inputs = self._shared | dict(zip(self._split, constants, strict=True))
        for view in self._plan.weights:
            if view.has_rows:
                inputs[view] = row_of(weights[view.slot], view.axis, self._plan.count, number)
            else:
                inputs[view] = weights[view.slot]
        return self._plan.run(inputs)


def rows_of(array: jax.Array, axis: Any, count: int) -> jax.Array:
    """Each example's part of `array`, stacked along a new first axis. A part keeps `axis`."""
    before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    if length == count:
        return jnp.moveaxis(jnp.expand_dims(array, axis + 1), axis, 0)
    return jnp.moveaxis(array.reshape(*before, count, length // count, *after), axis, 0)


def row_of(array: jax.Array, axis: Any, count: int, number: jax.Array) -> jax.Array:
    """One of `rows_of`. It is written as a lookup, whose per-example gradient is never formed."""
    table = rows_of(sharding.replicate(array), axis, count)
    return table.at[number[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)[0]
