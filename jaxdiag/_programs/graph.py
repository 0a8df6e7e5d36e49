"""What the program of a model, traced on one example, says about its weights."""

import collections
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import jaxprs
from jaxdiag._programs.program import Code, Program, Step, read, slots_of

# Arrays by the number of their slot in the program.
Values = dict[int, jax.Array]

_CAST = "convert_element_type"
_REARRANGEMENTS = {"reshape", "transpose", "squeeze", "broadcast_in_dim", "copy", _CAST}
_LAYERS = {"dot_general", "conv_general_dilated", "gather"}
_PRODUCT_PARAMETERS = {"dimension_numbers", "precision", "preferred_element_type", "out_sharding"}
_DRAWS = {"random_bits", "threefry2x32", "rng_bit_generator", "rng_uniform", "random_gamma"}
_JOINS = {"add", "sub", "add_any"}


class Site(NamedTuple):
    """The only use of a weight, where each entry of its gradient is one product a·δ."""

    rearrangements: tuple[Step, ...]
    step: Step
    position: int

    @property
    def output(self) -> int:
        return self.step.outputs[0]

    def sum_products(self, weight: jax.Array, operands: jax.Array, sums: jax.Array) -> jax.Array:
        """Σ a² ⊗ `sums` over a batch of operands a, shaped like `weight`."""

        def layer(weight: jax.Array, operand: jax.Array) -> jax.Array:
            for eqn, _, _ in self.rearrangements:
                weight = weight if eqn.primitive.name == _CAST else jaxprs.bind(eqn, [weight])[0]
            left, right = (operand, weight) if self.position else (weight, operand)
            kept: Any = {
                k: self.step.eqn.params.get(k) for k in ("dimension_numbers", "out_sharding")
            }
            return jax.lax.dot_general(left, right, precision="highest", **kept)

        squares = operands.astype(sums.dtype) ** 2
        batched = jax.vmap(layer, (None, 0))
        return jax.vjp(lambda w: batched(w, squares), weight.astype(sums.dtype))[1](sums)[0]


class Tape(NamedTuple):
    """One example's forward pass, ready for any number of backward ones."""

    outputs: PyTree
    watched: Values
    # The other operand at each site, by the weight's slot.
    operands: Values
    # From cotangents of `outputs` and `watched`: the gradients of the weights that have no site,
    # and the adjoints at the sites' outputs and at `watched`.
    pull: Callable[[tuple[PyTree, Values]], tuple[Values, Values]]


class Graph:
    """The program `(params, example) -> outputs`, with its weights sorted into two kinds."""

    def __init__(self, program: Program) -> None:
        self.program, self.code = program, program.code
        self.weights = self.code.argument_slots[: len(jax.tree.leaves(program.argument_specs[0]))]
        self.sites = _find_sites(self.code, self.weights)
        self.shared = [slot for slot in self.weights if slot not in self.sites]

    @property
    def is_random(self) -> bool:
        return any(eqn.primitive.name in _DRAWS for eqn in self.code.equations)

    @property
    def coarsest_eps(self) -> float:
        dtypes = {aval.dtype for aval in self.code.types.values() if _is_real(aval)}
        return max((float(jnp.finfo(dtype).eps) for dtype in dtypes), default=0.0)

    def specs(self, slots: Collection[int]) -> Values:
        return dict(zip(slots, self.code.specs(slots), strict=True))  # type: ignore[arg-type]

    def run(
        self, params: PyTree, example: PyTree, edit: Callable[[int, Any], Any]
    ) -> tuple[PyTree, Values]:
        """The outputs and every value, with each value replaced by `edit(slot, value)`."""
        arguments = zip(self.code.argument_slots, jax.tree.leaves((params, example)), strict=True)
        values = self.program.data_values() | {slot: edit(slot, x) for slot, x in arguments}
        for step in self.code.steps:
            made = zip(step.outputs, jaxprs.bind(step.eqn, read(step.inputs, values)), strict=True)
            values.update({slot: edit(slot, value) for slot, value in made})
        return self.program.results(values), values

    def record(self, params: PyTree, example: PyTree, watched: Collection[int] = ()) -> Tape:
        weights = dict(zip(self.weights, jax.tree.leaves(params), strict=True))

        def forward(shared: Values, taps: Values) -> tuple[Any, Values]:
            def edit(slot: int, value: Any) -> Any:
                return value + taps[slot] if slot in taps else shared.get(slot, value)

            outputs, values = self.run(params, example, edit)
            operands = {
                slot: jnp.asarray(read([site.step.inputs[1 - site.position]], values)[0])
                for slot, site in self.sites.items()
            }
            return (outputs, {slot: values[slot] for slot in watched}), operands

        tapped = {site.output for site in self.sites.values()} | set(watched) - set(self.weights)
        shared = {slot: weights[slot] for slot in self.shared}
        taps = trees.zeros(self.specs(tapped))
        (outputs, seen), pull, operands = jax.vjp(forward, shared, taps, has_aux=True)
        return Tape(outputs, seen, operands, pull)

    def layer_outputs(self) -> list[int]:
        """The values between which the model's nonlinear pieces lie.

        They are the results of products with weights, and of sums whose terms come from different
        places: biases and residual connections. Softmax and normalisation stay whole.
        """
        weights = frozenset(self.weights)
        origins = collections.defaultdict(frozenset, {slot: frozenset([slot]) for slot in weights})
        found: list[int] = []
        in_state: frozenset[int] = frozenset()
        for eqn, inputs, outputs in self.code.steps:
            sources = [origins[slot] for slot in slots_of(inputs) if origins[slot]]
            union = frozenset().union(*sources)
            name = eqn.primitive.name
            is_layer = name in _LAYERS and any(source <= weights for source in sources)
            is_join = name in _JOINS and len(sources) == 2 and sources[0].isdisjoint(sources[1])
            if (is_layer or is_join) and _is_real(self.code.types[outputs[0]]):
                found.append(outputs[0])
                union = frozenset(outputs)
            if jaxprs.touches_state(eqn):
                union = in_state = in_state | union
            origins.update(dict.fromkeys(outputs, union))
        return found


def _find_sites(code: Code, weights: Sequence[int]) -> dict[int, Site]:
    uses: dict[int, list[tuple[Step, int] | None]] = collections.defaultdict(list)
    for step in code.steps:
        for position, atom in enumerate(step.inputs):
            if isinstance(atom, int):
                uses[atom].append((step, position))
    for slot in slots_of(code.results):
        uses[slot].append(None)

    def follow(slot: int, path: tuple[Step, ...]) -> Site | None:
        if len(uses[slot]) != 1 or (use := uses[slot][0]) is None:
            return None
        step, position = use
        name = step.eqn.primitive.name
        is_product = jaxprs.is_exactly(step.eqn, jax.lax.dot_general_p, _PRODUCT_PARAMETERS)
        if not (is_product or (name in _REARRANGEMENTS and jaxprs.is_from_lax(step.eqn))):
            return None
        result = code.types[step.outputs[0]]
        if not _is_real(result):
            return None
        if is_product:
            return Site(path, step, position) if _has_one_row(step, 1 - position) else None
        keeps_size = math.prod(result.shape) == math.prod(code.types[slot].shape)
        return follow(step.outputs[0], (*path, step)) if keeps_size else None

    return {slot: site for slot in weights if (site := follow(slot, ())) is not None}


def _has_one_row(step: Step, position: int) -> bool:
    """Whether an operand meets the other only once, unlike a sequence of tokens."""
    contracted, batch = (axes[position] for axes in step.eqn.params["dimension_numbers"])
    aval: Any = step.eqn.invars[position].aval
    return all(n == 1 or axis in (*contracted, *batch) for axis, n in enumerate(aval.shape))


def _is_real(aval: Any) -> bool:
    return jaxprs.is_array(aval) and jnp.issubdtype(aval.dtype, jnp.floating)
