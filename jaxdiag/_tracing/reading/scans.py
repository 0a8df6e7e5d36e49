"""A scan as a value: which of its arguments are which, and how to run another body in its place.

The arguments of a scan's body are its constants, its carries and its slices, in that order. Its
results are the next carries, and then the values that it stacks. Both are numbered by position.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.reading.dataflow import Dataflow, is_moving

# Arrays by their position among a body's arguments or results.
ByPosition = dict[int, Any]


class Iteration(NamedTuple):
    """What one iteration gives. For the whole scan, it is what all of them together give."""

    results: ByPosition
    # Anything else, to be stacked.
    stacked: PyTree = None
    # Anything else, to be carried on.
    state: PyTree = None


class Scan(NamedTuple):
    num_consts: int
    num_carries: int
    length: int
    reverse: bool
    unroll: Any

    @classmethod
    def of(cls, step: Step) -> "Scan | None":
        """None unless the step is a plain scan."""
        counts = jaxprs.scan_counts(step.eqn)
        if counts is None:
            return None
        params = step.eqn.params
        return cls(*counts, params["length"], params["reverse"], params["unroll"])

    @property
    def carries(self) -> range:
        """The positions of the carries among the arguments."""
        return range(self.num_consts, self.first_slice)

    @property
    def first_slice(self) -> int:
        return self.num_consts + self.num_carries

    def moving_arguments(self, body: Dataflow, moving_inputs: Sequence[bool]) -> list[bool]:
        """Which of the body's arguments move in some iteration, given the inputs that do."""
        flags = list(moving_inputs)
        while True:
            moving = body.moving(body.arguments_where(flags))
            newly_moving = [
                position
                for position, following in zip(self.carries, body.results, strict=False)
                if is_moving(following, moving) and not flags[position]
            ]
            if not newly_moving:
                return flags
            for position in newly_moving:
                flags[position] = True

    def run(
        self,
        iterate: Callable[[ByPosition, PyTree, PyTree], Iteration],
        inputs: ByPosition,
        items: PyTree = None,
        state: PyTree = None,
    ) -> Iteration:
        """Runs the scan with `iterate(arguments, item, state)` as its body.

        `inputs` may leave out some of the scan's. For each carry that it holds, `iterate` must
        return the next. `items` is sliced like the scan's own inputs, and `state` is carried.
        """
        consts, start, sliced = self._split(inputs)

        def step(carry: Any, slices: Any) -> tuple[Any, Any]:
            (carries, state), (arguments, item) = carry, slices
            iteration = iterate(consts | carries | arguments, item, state)
            following, stacked = self._split_results(iteration.results, carries)
            return (following, iteration.state), (stacked, iteration.stacked)

        (last, state), (stacked, extra) = jax.lax.scan(
            step, (start, state), (sliced, items), self.length, self.reverse, self.unroll
        )
        return Iteration(self._as_results(last) | stacked, extra, state)

    def run_first(
        self,
        iterate: Callable[[ByPosition, PyTree, PyTree], Iteration],
        inputs: ByPosition,
        items: PyTree = None,
    ) -> Iteration:
        """`run`, with the first iteration standing for all. That shows what depends on what."""
        consts, start, sliced = self._split(inputs)
        arguments, item = trees.take((sliced, items), 0)
        iteration = iterate(consts | start | arguments, item, None)
        last, stacked = self._split_results(iteration.results, start)
        stacked, extra = stacks.repeat((stacked, iteration.stacked), self.length)
        return Iteration(self._as_results(last) | stacked, extra)

    def _split(self, inputs: ByPosition) -> tuple[ByPosition, ByPosition, ByPosition]:
        arrays = {position: jnp.asarray(x) for position, x in inputs.items()}
        consts = {i: x for i, x in arrays.items() if i < self.num_consts}
        carries = {i: x for i, x in arrays.items() if i in self.carries}
        slices = {i: x for i, x in arrays.items() if i >= self.first_slice}
        return consts, carries, slices

    def _split_results(
        self, results: ByPosition, carries: ByPosition
    ) -> tuple[ByPosition, ByPosition]:
        following = {position: results[position - self.num_consts] for position in carries}
        return following, {i: x for i, x in results.items() if i >= self.num_carries}

    def _as_results(self, carries: ByPosition) -> ByPosition:
        return {position - self.num_consts: x for position, x in carries.items()}
