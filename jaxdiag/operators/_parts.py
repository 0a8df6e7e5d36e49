"""What an operator can compute, and what it knows of itself."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.hessian.loss_hessian import LossAtPoint
from jaxdiag._solvers.cholesky import Factorization
from jaxdiag._solvers.krylov import Plan
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program, trace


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
    # Whether F's columns lie where the operator's entries do, and so share its pattern.
    is_local: bool = dataclasses.field(default=False, metadata={"static": True})
    # False where it may cost far more than a product.
    pays: bool = dataclasses.field(default=True, metadata={"static": True})
    # The relative error of F Fᴴ that comes of how F is approximated.
    bias: float = dataclasses.field(default=0.0, metadata={"static": True})
    # Those of its columns, where they are not the operator's.
    pattern: Pattern | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def of_root(
        cls, root: Program, weights: Program | None, like: PyTree, **traits: Any
    ) -> "Factor":
        def product(noise: PyTree) -> PyTree:
            result, _, is_valid = root(noise)
            if weights:
                result = trees.conj_multiply(jax.tree.map(jnp.sqrt, weights()), result)
            return trees.cast_like(trees.nan_unless(is_valid, result), like)

        return cls(trace(product, *root.argument_specs), root, weights, is_local=True, **traits)


class Solved(NamedTuple):
    """A diagonal that a direct method has found. Both programs take no arguments."""

    # The diagonal, which is never negative, and each entry's rounding error.
    result: Program
    # Whether the method succeeded, where that was not known when the operator was built.
    exists: Program | None


class Precision(NamedTuple):
    """The matrix that an operator is the inverse of."""

    product: Program
    # Of no arguments: about its diagonal.
    sizes: Program | None
    # A preconditioner that does more than scale.
    precondition: Program | None


class Outer(NamedTuple):
    """The J of J Q⁻¹ Jᴴ."""

    forward: Program
    backward: Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """Says that an operator is J Q⁻¹ Jᴴ for a positive definite Q, so that `Auto` can work on Q."""

    # Q, in the solver's dtype.
    product: Program
    plan: Plan = dataclasses.field(metadata={"static": True})
    # Of no arguments: the sizes that scale Q, and its exact diagonal if that is cheap.
    sizes: Program | None = None
    diagonal: Program | None = None
    # Q's, if it has been computed already.
    factorization: Factorization | None = None
    # None stands for the identity.
    outer: Outer | None = None
    is_outer_entrywise: bool = dataclasses.field(default=True, metadata={"static": True})
    # Whether a method that needs many solves should factorize Q instead.
    prefers_factorization: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether `plan.rtol` is the default, which a method may loosen to suit its own error.
    has_default_rtol: bool = dataclasses.field(default=False, metadata={"static": True})
    is_hessian: bool = dataclasses.field(default=False, metadata={"static": True})
    # The numbers of the leaves that Q's loss treats as fields.
    fields: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    # Their entries' neighbors, if they lie on a known graph.
    graph_of_fields: Pattern | None = dataclasses.field(default=None, metadata={"static": True})
    # Q's own, which `outer` does not change.
    pattern: Pattern | None = dataclasses.field(default=None, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """The contents of an `Operator`. All but the product are optional."""

    product: Program
    adjoint: Program | None = None
    # Of no arguments. It is known for a stored matrix.
    diagonal: Program | None = None
    factor: Factor | None = None
    precision: Precision | None = None
    covariance: Covariance | None = None
    solved: Solved | None = None
    # Where the operator is a Hessian: of what.
    loss: LossAtPoint | None = None
    # Whether it is a Jacobian or a Hessian, whose program `Auto` may read for an exact route.
    is_derivative: bool = dataclasses.field(default=False, metadata={"static": True})
    symmetric: bool = dataclasses.field(default=False, metadata={"static": True})
    psd: bool = dataclasses.field(default=False, metadata={"static": True})
    pattern: Pattern | None = dataclasses.field(default=None, metadata={"static": True})
    # Whether the matrix is known to be zero outside `pattern`, which is otherwise only a hint.
    is_whole_pattern: bool = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "symmetric", bool(self.symmetric or self.psd))
        object.__setattr__(self, "psd", bool(self.psd))

    @property
    def like(self) -> PyTree:
        return self.product.argument_specs[0]


def is_entrywise(parts: Parts) -> bool:
    """Whether the operator is seen to be diagonal."""
    if parts.pattern and parts.diagonal:
        return parts.pattern.is_empty
    return staging.is_entrywise(parts.product.code)


def mixes_fields(parts: Parts) -> bool:
    """Whether some leaves of the input and the product are real and others complex."""
    specs = jax.tree.leaves((parts.like, parts.product.result_specs))
    return len(set(map(trees.is_complex, specs))) > 1


def check_one_field(parts: Parts) -> None:
    if mixes_fields(parts):
        raise TypeError(
            "`A` mixes real and complex leaves in its input and product, so it cannot be applied "
            "twice. Pass a `like` whose leaves are all complex."
        )


def has_neighbors(parts: Parts) -> bool:
    """Whether the operator has a sparsity pattern or a grid, from which to take colors."""
    leaves = jax.tree.leaves(parts.like)
    is_grid = len(leaves) == 1 and sum(length > 1 for length in leaves[0].shape) > 1
    return bool(parts.pattern) or is_grid or staging.may_be_stencil(parts.product.code)
