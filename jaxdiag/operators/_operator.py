"""The one kind of operator that every method works on."""

import dataclasses
import functools
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._arrays.shapes import as_shape, input_specs, mismatch
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs import failures
from jaxdiag._programs.program import Bundle, Program, trace


class Parts(NamedTuple):
    """What an operator can compute. All but the product are optional."""

    product: Program
    adjoint: Program | None = None
    # Of no arguments. It is known for a stored matrix.
    diagonal: Program | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A square linear map on a pytree. Its leaves are the arrays that define it."""

    bundle: Bundle
    symmetric: bool = dataclasses.field(metadata={"static": True})
    psd: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, product: Program, *, symmetric: bool = False, psd: bool = False, **parts: Any
    ) -> "Operator":
        return cls(Bundle.of(Parts(product, **parts)), bool(symmetric or psd), bool(psd))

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

    def __matmul__(self, _: Any) -> NoReturn:
        raise TypeError("An operator takes pytrees, and has no `@`. Call it: operator(vector).")

    def __repr__(self) -> str:
        return f"Operator(n={trees.size(self.like)}, symmetric={self.symmetric}, psd={self.psd})"


def from_function(
    fn: Matvec,
    like: Any,
    *,
    symmetric: bool = False,
    psd: bool = False,
    adjoint: Matvec | None = None,
) -> Operator:
    """Makes an operator from a linear function, $v \\mapsto Av$.

    `fn` is traced now. The arrays that it captures become the operator's leaves, so the operator
    can be passed through `jit`, `vmap` and `grad`, and later changes to them do not reach it.
    A `jax.Ref` is the exception: the operator holds the reference, and reads it at every product.

    Args:
        fn: A linear function from a pytree to a pytree of the same structure and shapes.
        like: What `fn` takes: a length, a shape, or a pytree of arrays or
            `jax.ShapeDtypeStruct`s. Its values are never read.
        symmetric: Promises that $A$ equals its conjugate transpose.
        psd: Promises that $A$ is symmetric and positive semidefinite.
        adjoint: The product with the conjugate transpose, where JAX cannot derive it from `fn`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(jd.operators.from_function(jnp.cumsum, 3))
        Array([1., 1., 1.], dtype=float32)
    """
    product = trace_square(fn, like, "fn")
    adjoint_product = None
    if adjoint is not None:
        adjoint_product = trace_square(adjoint, product.result_specs, "adjoint")
    return Operator.of(product, adjoint=adjoint_product, symmetric=symmetric, psd=psd)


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
