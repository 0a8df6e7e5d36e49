"""The one kind of operator that every method works on."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Bundle, Program, trace
from jaxdiag.operators import _algebra, _convert
from jaxdiag.operators._parts import Parts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A square linear map on a pytree. Its leaves are the arrays that define it.

    The functions of `jaxdiag.operators` make one. The class is public for annotations and
    `isinstance`: call it, combine it with `+`, `-`, `*` and `@`, and read `like`, `symmetric` and
    `psd`. Its other attributes are private.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> isinstance(jd.operators.diagonal(jnp.ones(3)), jd.operators.Operator)
        True
    """

    bundle: Bundle

    # So that NumPy leaves `array * operator` to the operator.
    __array_ufunc__: ClassVar[None] = None

    @classmethod
    def of(cls, product: Program, **parts: Any) -> "Operator":
        return cls.holding(Parts(product, **parts))

    @classmethod
    def holding(cls, parts: Parts) -> "Operator":
        return cls(Bundle.of(parts))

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
    def symmetric(self) -> bool:
        return self.parts.symmetric

    @property
    def psd(self) -> bool:
        return self.parts.psd

    @property
    def pattern(self) -> Pattern | None:
        return self.parts.pattern

    @property
    def like(self) -> PyTree:
        """The input's structure, as `jax.ShapeDtypeStruct`s."""
        return self.product.argument_specs[0]

    def __call__(self, vector: PyTree) -> PyTree:
        difference = mismatch(self.like, vector)
        if difference is not None:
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
        return self.holding(_algebra.add(self.parts, unwrap(other)))

    def __radd__(self, other: Any) -> "Operator":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: Any) -> "Operator":
        return self.holding(_algebra.add(self.parts, unwrap(other), subtract=True))

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __neg__(self) -> "Operator":
        return self * -1

    def __mul__(self, number: Any) -> "Operator":
        return self.holding(_algebra.scale(self.parts, number))

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "Operator":
        return self * (1 / number)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Operator):
            return self(other)
        return self.holding(_algebra.compose(self.parts, other.parts))

    def __repr__(self) -> str:
        return f"Operator(n={trees.size(self.like)}, symmetric={self.symmetric}, psd={self.psd})"


def as_operator(
    value: Any, like: Any = None, name: str = "matvec_fn", *, study: bool = False
) -> Operator:
    """Whatever a user brought, as an operator. The arguments are those of `_convert.read`."""
    return Operator.holding(_convert.read(unwrap(value), like, name, study=study))


def unwrap(value: Any) -> Any:
    """An operator's parts, for the modules below this one. Any other value is left as it is."""
    return value.parts if isinstance(value, Operator) else value
