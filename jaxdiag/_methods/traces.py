"""XTrace and XNysTrace, which replace the sketching methods when only the trace is wanted.

    sampleᵢ = tr(A − Rᵢ) + ωᵢᴴ Rᵢ ωᵢ

XTrace has the residual Rᵢ = (I − Pᵢ) A (I − Pᵢ), where Pᵢ projects onto the sketch without probe i.
XNysTrace has Rᵢ = A − Âᵢ, for the Nyström approximation Âᵢ without probe i. See Epperly, Tropp and
Webber (2024), https://arxiv.org/abs/2301.07825

Rᵢ acts only on the part of ωᵢ that is orthogonal to a known subspace. The squared norm of that part
has a known mean, and jaxdiag uses it as a control variate.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack, column_dots, matmul
from jaxdiag._methods.auto import Auto
from jaxdiag._methods.protocol import Method, Request
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.leave_one_out import Deflated, Samples, pool
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns, Count, Overlaps, Sketch, Sketcher
from jaxdiag._methods.sketching.xdiag import XDiag
from jaxdiag._methods.sketching.xnysdiag import NOT_PSD, XNysDiag
from jaxdiag._tracing import failures
from jaxdiag.operators._operator import Operator


def for_trace(method: Any) -> Any:
    """A method whose `diagonal` sums to the trace."""
    if isinstance(method, Auto):
        return AutoTrace(method.psd)
    if isinstance(method, XNysDiag):
        return XNysTrace()
    return XTrace() if isinstance(method, XDiag) else method


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XTrace(XDiag):
    def prepare(self, operator: Operator, request: Request) -> tuple[Method, Operator]:
        return self, _without_adjoint(operator)

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        sketch, columns = self.fill(sketcher, sketch, m)
        return sketch, _pool(_two_sided(columns, sketch.basis, sketcher.z(sketch)), columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XNysTrace(XNysDiag):
    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        sketch, columns = self.fill(sketcher, sketch, m)
        samples, is_psd = _nystrom(columns, columns.with_probes(columns.y))
        is_psd &= failures.checked(is_psd | ~jnp.isfinite(samples.common), NOT_PSD)
        return sketch, _pool(samples, columns, is_valid=is_psd)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoTrace(Auto):
    def _on_products(self, operator: Operator) -> Operator:
        return _without_adjoint(operator)

    def _pool(self, samples: Samples, columns: Columns, is_valid: jax.Array) -> Deflated:
        return _pool(samples, columns, blend=True, is_valid=is_valid)

    def _fits(self, overlaps: Overlaps) -> jax.Array:
        return jnp.array(True)

    def _with_adjoint(
        self, columns: Columns, basis: Basis, z: Stack, overlaps: Overlaps
    ) -> Samples:
        return _two_sided(columns, basis, z)

    def _with_probes(self, columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
        samples, is_psd = _nystrom(columns, core)
        return samples, is_psd & (self.psd is not False)


def _without_adjoint(operator: Operator) -> Operator:
    """Declares the operator symmetric, so that the sketch holds AQ, which XTrace needs, as Z."""
    return Operator.of(operator.product, symmetric=True)


def _two_sided(columns: Columns, basis: Basis, aq: Stack) -> Samples:
    """XTrace's samples tr A − tr Rᵢ + ωᵢᴴ Rᵢ ωᵢ, from `aq` = AQ."""
    s, _ = downdate_vectors(basis.r_inverse)
    core = columns.scaled(stacks.inner(basis.q, aq))
    # If A has low rank, QᴴQ need not be I, so the trace terms use the actual Gram matrix.
    gram = stacks.inner(basis.q, basis.q)
    overlaps = stacks.inner(basis.q, trees.cast_like(columns.omega, basis.q))
    kept = downdated(overlaps, s)

    def along(matrix: jax.Array) -> jax.Array:
        return column_dots(s, matmul(matrix, s))

    known = along(matmul(gram, core) + matmul(core, gram) - 2 * core) - along(gram) * along(core)
    forms = _plain_forms(columns) + column_dots(kept, matmul(core, kept) - basis.r)
    forms -= column_dots(columns.with_probes(aq), kept)
    lengths = _size(columns) - column_dots(kept, kept).real
    common = 2 * jnp.trace(core) - jnp.trace(matmul(gram, core))
    return Samples(common, known + _controlled(forms, lengths, columns))


def _nystrom(columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
    """XNysTrace's samples, and whether `core` = YᴴΩ is positive semidefinite."""
    root, s, h, is_psd = nystrom(core, columns.used)
    factor = stacks.combine(columns.y, columns.scaled(root))
    gram = stacks.inner(factor, factor)
    forms = h.astype(core.dtype) * column_dots(core, matmul(root, s))

    # A − Âᵢ vanishes on the other probes, so it acts only on the part of ωᵢ orthogonal to them.
    omega = stacks.weigh(stacks.in_dtype(columns.omega, columns.scale.dtype), columns.used)
    overlaps = factorizations.shifted(stacks.inner(omega, omega), 1e-3)
    _, lengths = downdate_vectors(
        factorizations.triangular_inverse(jax.scipy.linalg.cholesky(overlaps))
    )
    varying = _controlled(forms, lengths**2, columns) - column_dots(s, matmul(gram, s))
    return Samples(jnp.trace(gram), varying), is_psd


def _controlled(forms: jax.Array, squares: jax.Array, columns: Columns) -> jax.Array:
    """Applies the control variate to the quadratic forms ωᵢᴴ Rᵢ ωᵢ.

    `squares` holds the squared norms of the projected probes, whose mean is n − (m − 1) for m
    probes. The coefficient for sample i is the ratio of forms to squares over the other samples.
    """
    used = columns.used.astype(forms.dtype)
    squares = squares.astype(forms.dtype) * used
    others = squares.sum() - squares
    rates = ((forms * used).sum() - forms * used) * trees.reciprocal(others)
    return forms - jnp.nan_to_num(rates * (squares - (_size(columns) - used.sum() + 1)))


def _pool(samples: Samples, columns: Columns, **options: Any) -> Deflated:
    plain = columns.of_samples(_plain_forms(columns), jnp.ones_like(columns.scale))
    result = pool(samples, plain, **options)
    return result._replace(diag=trees.divide(result.diag, columns.scale))


def _plain_forms(columns: Columns) -> jax.Array:
    """Hutchinson's trace samples ωᵢᴴ A ωᵢ, times `columns.scale`."""
    return columns.scaled(jax.vmap(trees.total)(trees.conj_multiply(columns.omega, columns.y)))


def _size(columns: Columns) -> float:
    return trees.size(columns.omega) / stacks.width(columns.omega)
