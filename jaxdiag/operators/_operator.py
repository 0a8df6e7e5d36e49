"""The one kind of operator that every method works on."""

import dataclasses
import functools
import importlib
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._arrays.shapes import as_shape, input_specs, mismatch
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs import failures, staging
from jaxdiag._programs.program import Bundle, Program, trace
from jaxdiag.operators._neighbours import Neighbours


class RootPair(NamedTuple):
    """What one Krylov run gives for a symmetric root S."""

    once: PyTree  # S v, which is finite but means nothing unless `is_valid`
    twice: PyTree  # S S v, which is NaN where it cannot be trusted
    is_valid: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """An F with A = F Fᴴ."""

    product: Program
    # Where F = diag(weights)^½ S for a symmetric S: its `RootPair`, and any weights.
    root: Program | None = None
    weights: Program | None = None
    # Of no arguments: whether F exists, where that depends on values.
    exists: Program | None = None
    # Whether F's columns lie where the operator's entries do, so that its neighbours serve.
    is_local: bool = dataclasses.field(default=False, metadata={"static": True})
    # False where it may cost far more than a product.
    pays: bool = dataclasses.field(default=True, metadata={"static": True})
    # The relative error of F Fᴴ that comes of how F is approximated.
    bias: float = dataclasses.field(default=0.0, metadata={"static": True})
    # Those of its columns, where they are not the operator's.
    neighbours: Neighbours | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def of_root(
        cls, root: Program, weights: Program | None, like: PyTree, **traits: Any
    ) -> "Factor":
        def product(noise: PyTree) -> PyTree:
            once, _, is_valid = root(noise)
            if weights:
                once = trees.conj_multiply(jax.tree.map(jnp.sqrt, weights()), once)
            return trees.cast_like(trees.nan_unless(is_valid, once), like)

        return cls(trace(product, *root.argument_specs), root, weights, is_local=True, **traits)


class Precision(NamedTuple):
    """The matrix that an operator is the inverse of."""

    product: Program
    # Of no arguments: about its diagonal.
    sizes: Program | None
    # A preconditioner that does more than scale.
    helper: Program | None


class Parts(NamedTuple):
    """What an operator can compute. All but the product are optional."""

    product: Program
    adjoint: Program | None = None
    # Of no arguments. It is known for a stored matrix.
    diagonal: Program | None = None
    factor: Factor | None = None
    precision: Precision | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A square linear map on a pytree. Its leaves are the arrays that define it."""

    bundle: Bundle
    symmetric: bool = dataclasses.field(metadata={"static": True})
    psd: bool = dataclasses.field(metadata={"static": True})
    neighbours: Neighbours | None = dataclasses.field(metadata={"static": True})

    # So that NumPy leaves `array * operator` to the operator.
    __array_ufunc__: ClassVar[None] = None

    @classmethod
    def of(
        cls,
        product: Program,
        *,
        symmetric: bool = False,
        psd: bool = False,
        neighbours: Neighbours | None = None,
        **parts: Any,
    ) -> "Operator":
        return cls(
            Bundle.of(Parts(product, **parts)), bool(symmetric or psd), bool(psd), neighbours
        )

    @functools.cached_property
    def parts(self) -> Parts:
        return self.bundle.open()

    def bare(self, **parts: Any) -> "Operator":
        """The product with `parts` alone, so that what a method ignores costs no compilation."""
        return Operator.of(self.product, symmetric=self.symmetric, psd=self.psd, **parts)

    @property
    def product(self) -> Program:
        return self.parts.product

    @property
    def like(self) -> PyTree:
        """The input's structure, as `jax.ShapeDtypeStruct`s."""
        return self.product.argument_specs[0]

    def __call__(self, vector: PyTree) -> PyTree:
        if (difference := mismatch(self.like, vector)) is not None:
            raise ValueError(
                f"`vector` does not fit the operator: it has {difference}. "
                "Pass a pytree shaped like the operator's `like`."
            )
        if any(
            jnp.iscomplexobj(leaf) and not trees.is_complex(spec)
            for leaf, spec in zip(jax.tree.leaves(vector), jax.tree.leaves(self.like), strict=True)
        ):
            raise TypeError(
                "`vector` is complex, but the operator takes real input. "
                "Apply it to the real and the imaginary part in turn."
            )
        vector = trees.cast_like(vector, self.like)
        result = self.product(vector)
        if failures.has_checks(self.product.code):
            failures.explain(result, lambda: trace(lambda: self.product(vector)))
        return result

    def __add__(self, other: Any) -> "Operator":
        return _algebra().add(self, other)

    def __radd__(self, other: Any) -> "Operator":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: Any) -> "Operator":
        return _algebra().add(self, other, subtract=True)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __neg__(self) -> "Operator":
        return self * -1

    def __mul__(self, number: Any) -> "Operator":
        return _algebra().scale(self, number)

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "Operator":
        return self * (1 / number)

    def __matmul__(self, other: Any) -> Any:
        return _algebra().compose(self, other) if isinstance(other, Operator) else self(other)

    def __repr__(self) -> str:
        return f"Operator(n={trees.size(self.like)}, symmetric={self.symmetric}, psd={self.psd})"


def trace_square(fn: Matvec, like: Any, name: str) -> Program:
    """Traces `fn`, and checks that it maps `like` to the same structure and shapes."""
    checks.function(fn, name, "a function from a vector to its product")
    specs = input_specs(like)

    def checked(vector: PyTree) -> PyTree:
        result = fn(vector)
        if (difference := mismatch(specs, result)) is not None:
            raise ValueError(
                f"`{name}` is not square: its product has {difference}. "
                "Return the structure and shapes of the input; nothing is broadcast."
            )
        return result if as_shape(like) is not None else sharding.follow(result, like)

    try:
        return trace(checked, specs)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` hands its argument to NumPy or SciPy, so it cannot be compiled. Pass a "
            "SciPy matrix or LinearOperator, write the function with jax.numpy, or wrap it in "
            "jax.pure_callback."
        ) from error


def is_entrywise(operator: Operator) -> bool:
    """Whether the operator is seen to be diagonal."""
    if operator.neighbours and operator.parts.diagonal:
        return operator.neighbours.is_empty
    return staging.is_entrywise(operator.product.code)


def mixes_fields(operator: Operator) -> bool:
    """Whether some leaves of the input and the product are real and others complex."""
    specs = jax.tree.leaves((operator.like, operator.product.result_specs))
    return len(set(map(trees.is_complex, specs))) > 1


def check_one_field(operator: Operator) -> None:
    if mixes_fields(operator):
        raise TypeError(
            "`A` mixes real and complex leaves in its input and product, so it cannot be applied "
            "twice. Pass a `like` whose leaves are all complex."
        )


def _algebra() -> Any:
    # It builds operators, and so imports this module.
    return importlib.import_module("jaxdiag.operators._algebra")
