"""`Auto`: the estimator that uses all that an operator knows.

Each row applies if the operator has what it names, and no earlier one does:

    a factorization           its diagonal                                  known.py
    a symmetric root          colored probes, plain and deflated squares    auto_colored.py
    another factor            its squares, or XNysDiag                      auto_factored.py
    the program of a loss     term by term                                  auto_terms.py
    a pattern or a grid       colored probes, plain and deflated            auto_colored.py
    nothing                   Hutchinson, blended with XNysDiag or XDiag    here
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.factored import for_factor
from jaxdiag._methods.known import Known
from jaxdiag._methods.loss_terms import AutoTerms
from jaxdiag._methods.probing import routes
from jaxdiag._methods.protocol import Method, Request, round_size
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sketching.factorizations import Basis
from jaxdiag._methods.sketching.forecast import prefers_adjoint
from jaxdiag._methods.sketching.growing import Deflating
from jaxdiag._methods.sketching.leave_one_out import Deflated, Samples, pool
from jaxdiag._methods.sketching.samples import nystrom_samples, xdiag_samples
from jaxdiag._methods.sketching.sketch import Columns, Count, Overlaps, Sketch, Sketcher
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import has_neighbors

# With fewer products there is nothing to choose from.
_LEAST_TO_CHOOSE = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Deflating):
    r"""The most accurate estimator for what the operator knows of itself.

    On a `posterior` that was factorized, it returns the variances from that factorization.

    On the Hessian of a loss, it reads the loss's program. Penalties, and sums over examples of a
    generalized linear model, are exact. Other sums over examples get `m` samples for each example,
    as in `model_hessian_diag`, with no bias and in memory that does not grow with `m`. Terms whose
    examples interact share `m` products, as below.

    If the operator has a square root, a sparsity pattern or a grid, it draws one probe for each of
    nearly `m` colors. The products give two estimates: that of `RowNorms` or `Probing`, and one
    that also deflates the dominant eigenvalues. Each entry is a blend of the two, weighted by their
    variances. With a root or any other factor, no entry is negative. With a root, the blend has a
    bias of under 1% at `m=64`, which its error bars include and `merge` does not reduce.

    With no such structure, it blends `Hutchinson` with `XNysDiag`, or with `XDiag` if the first
    half of the products predict that the adjoint is worth the second half.

    It holds about $4nm$ numbers, or $5nm$ with a root, and is exact when $m \ge n$.

    Args:
        psd: Whether the operator is positive semidefinite. `None` asks the operator, and if that
            makes no promise, looks at the products. `False` rules out `XNysDiag` and the factor.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.outer(jnp.arange(1.0, 51.0), jnp.ones(50))
        >>> jd.diag_estimate(A, jax.random.key(0), 16, method=jd.Auto())[:3].round(2)
        Array([1., 2., 3.], dtype=float32)

    Reference:
        Those of `Hutchinson`, `Probing` and `XDiag`. The blend is jaxdiag's own.
    """

    psd: bool | None = dataclasses.field(default=None, metadata={"static": True})

    falls_back: ClassVar[bool] = True
    reads_pattern: ClassVar[bool] = True
    reads_loss: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.psd not in (None, True, False):
            raise TypeError(f"`psd` is {self.psd!r}. Pass True, False or None.")

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2 if with_error else 1, trees.size(operator.like))

    def prepare(self, operator: Operator, request: Request) -> tuple[Method, Operator]:
        if operator.parts.solved:
            return Known(operator.parts.solved.result), operator.bare()
        factor, m, size = operator.parts.factor, request.budget, trees.size(operator.like)
        factor = factor if factor and factor.pays and self.psd is not False else None
        # On the way to a tolerance, a round must fit beside the exact diagonal, if that does.
        is_large = m < size or (request.has_tolerance and round_size(request) < min(size, m - size))
        is_wanted = is_large or (request.per_entry and round_size(request) < size)
        if factor and factor.root and is_wanted and m > 1:
            return routes.on_root(operator, factor, request), operator.bare()
        # To a tolerance in the 2-norm, a sketch that keeps growing does better than squares.
        if factor and (request.per_entry if request.has_tolerance else m < size):
            return for_factor(operator, factor, request)
        loss = operator.parts.loss
        if loss and is_large and (by_terms := AutoTerms.of(loss, Auto(self.psd), request)):
            return by_terms, operator.bare()
        if m < min(_LEAST_TO_CHOOSE, size):
            return Hutchinson(), operator.bare()
        if is_large and has_neighbors(operator.parts):
            return self._with_colors(operator, request)
        return self, self._on_products(operator)

    def _with_colors(self, operator: Operator, request: Request) -> tuple[Method, Operator]:
        is_psd = operator.psd if self.psd is None else self.psd
        bare = Auto._on_products(self, operator)
        adjoint = not is_psd and bool(bare.symmetric or bare.parts.adjoint)
        may_be_psd = self.psd is not False
        return routes.on_matrix(
            operator, request, may_be_psd=may_be_psd, uses_adjoint=adjoint
        ), bare

    def _on_products(self, operator: Operator) -> Operator:
        if operator.symmetric or self.psd:
            return Operator.of(operator.product, symmetric=True)
        return operator.bare(adjoint=adjoint_or_none(operator.parts))

    def on_columns(self, columns: slice) -> Method:
        return dataclasses.replace(self, psd=False)

    def capacity(self, m: int) -> tuple[int, int]:
        return m // 2 * 2, m // 2

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        half, omega = m // 2, sketcher.omega(sketch, sketcher.width)
        if not sketcher.sampler.has_adjoint:
            sketch = sketcher.multiply(sketch, omega, 2 * half)
            columns = sketcher.columns(sketch, omega, 2 * half, sketcher.width)
            samples, is_psd = self._with_probes(columns, columns.with_probes(columns.y))
            return sketch, self._pool(samples, columns, is_psd)

        # On the way to a tolerance, the sketch may hold more than half already.
        count = half if isinstance(m, int) else jnp.maximum(half, sketch.num_probes)
        sketch = sketcher.multiply(sketch, omega, count)
        first = sketcher.columns(sketch, omega, half, sketcher.split)
        sketch = sketcher.orthonormalize(sketch, first, half)
        known = jax.lax.stop_gradient((first, sketch.basis))
        # Products with the adjoint are of no use to the other methods, so that choice is final.
        deflates = prefers_adjoint(*known, half, may_be_psd=self.psd is not False)
        deflates |= sketch.num_adjoint > 0
        sketch = sketcher.multiply_either(sketch, omega, 2 * half, deflates)
        first = sketcher.columns(sketch, omega, half, sketcher.split)
        columns = sketcher.columns(sketch, omega, sketch.num_probes, sketcher.width)
        core = columns.overlaps(columns.y)
        backward = first.in_use(core[sketcher.split :, : sketcher.split])
        overlaps = Overlaps(sketch.basis.r, backward)

        def with_adjoint() -> tuple[Samples, jax.Array]:
            samples = self._with_adjoint(first, sketch.basis, sketcher.z(sketch), overlaps)
            varying = stacks.padded(samples.varying, sketcher.width)
            return samples._replace(varying=varying), jnp.array(True)

        samples, is_valid = jax.lax.cond(
            deflates & self._fits(overlaps),
            with_adjoint,
            lambda: self._with_probes(columns, columns.in_use(core)),
        )
        return sketch, self._pool(samples, columns, is_valid)

    def _pool(self, samples: Samples, columns: Columns, is_valid: jax.Array) -> Deflated:
        return pool(samples, columns, blend=True, is_valid=is_valid)

    def _fits(self, overlaps: Overlaps) -> jax.Array:
        return overlaps.agree

    def _with_adjoint(
        self, columns: Columns, basis: Basis, z: Stack, overlaps: Overlaps
    ) -> Samples:
        return xdiag_samples(columns, basis, z, overlaps)

    def _with_probes(self, columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
        samples, is_psd = nystrom_samples(columns, core)
        return samples, is_psd & (self.psd is not False)
