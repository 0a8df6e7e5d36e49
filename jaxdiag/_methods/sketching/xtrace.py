"""XTrace and XNysTrace, which replace XDiag and XNysDiag when only the trace is wanted.

    sampleᵢ = tr(A − Rᵢ) + ωᵢᴴ Rᵢ ωᵢ

XTrace has the residual Rᵢ = (I − Pᵢ) A (I − Pᵢ), where Pᵢ projects onto the sketch without probe i.
XNysTrace has Rᵢ = A − Âᵢ, for the Nyström approximation Âᵢ without probe i. See Epperly, Tropp and
Webber (2024), https://arxiv.org/abs/2301.07825

Rᵢ acts only on the part of ωᵢ that is orthogonal to a known subspace. The squared norm of that part
has a known mean, and jaxdiag uses it as a control variate.
"""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack, column_dots, matmul
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.leave_one_out import Samples
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag.operators._operator import Operator

# It keeps ΩᴴΩ invertible where probes are not in use, or repeat by chance. The diagonal is n, so
# the squared distances that are found from it hardly change.
_PROBE_RIDGE = 1e-3


def as_own_adjoint(operator: Operator) -> Operator:
    """Declares the operator symmetric, so that a sketch's Z is AQ, which XTrace needs."""
    return Operator.of(operator.product, symmetric=True)


def with_quadratic_forms(columns: Columns) -> Columns:
    """Columns whose undeflated samples are Hutchinson's for the trace."""
    return columns.with_plain_samples(_quadratic_forms(columns), columns.scale)


def xtrace_samples(columns: Columns, basis: Basis, aq: Stack) -> Samples:
    """For Pᵢ = Q (I − sᵢ sᵢᴴ) Qᴴ, from `aq` = AQ."""
    s, _ = downdate_vectors(basis.r_inverse)
    core = columns.scaled(stacks.inner(basis.q, aq))
    # If A has low rank, QᴴQ need not be I, so the traces use the actual Gram matrix.
    gram = stacks.inner(basis.q, basis.q)

    def along_s(matrix: jax.Array) -> jax.Array:
        """sᵢᴴ M sᵢ for each i."""
        return column_dots(s, matmul(matrix, s))

    # tr(A − Rᵢ) = 2 tr(Pᵢ A) − tr(Pᵢ A Pᵢ). It is a part that all samples share, and a downdate.
    common = 2 * jnp.trace(core) - jnp.trace(matmul(gram, core))
    downdates = along_s(matmul(gram, core) + matmul(core, gram) - 2 * core)
    downdates -= along_s(gram) * along_s(core)

    # With Pᵢ ωᵢ = Q kᵢ, the form ωᵢᴴ Rᵢ ωᵢ is ωᵢᴴ A ωᵢ + kᵢᴴ (QᴴAQ kᵢ − Qᴴ A ωᵢ) − ωᵢᴴ AQ kᵢ.
    k = downdated(columns.overlaps(basis.q), s)
    forms = columns.scaled(_quadratic_forms(columns)) + column_dots(k, matmul(core, k) - basis.r)
    forms -= column_dots(columns.with_probes(aq), k)

    squared_norms = _dimension(columns) - column_dots(k, k).real
    return Samples(common, downdates + _with_control_variate(forms, squared_norms, columns))


def xnystrace_samples(columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
    """For Âᵢ = F (I − sᵢ sᵢᴴ) Fᴴ. Also says whether `core` = YᴴΩ is positive semidefinite."""
    root, s, h, is_psd = nystrom(core, columns.used)
    f = stacks.combine(columns.y, columns.scaled(root))
    gram = stacks.inner(f, f)
    downdates = -column_dots(s, matmul(gram, s))
    # The residual (A − Âᵢ) ωᵢ is hᵢ F sᵢ.
    forms = h.astype(core.dtype) * column_dots(core, matmul(root, s))

    # A − Âᵢ vanishes on the other probes, so it acts only on the part of ωᵢ orthogonal to them.
    squared_norms = _distances_from_other_probes(columns) ** 2
    varying = downdates + _with_control_variate(forms, squared_norms, columns)
    return Samples(jnp.trace(gram), varying), is_psd


def _distances_from_other_probes(columns: Columns) -> jax.Array:
    omega = stacks.weigh(stacks.in_dtype(columns.omega, columns.scale.dtype), columns.used)
    gram = factorizations.shifted(stacks.inner(omega, omega), _PROBE_RIDGE)
    root = factorizations.triangular_inverse(jax.scipy.linalg.cholesky(gram))
    _, distances = downdate_vectors(root)
    return distances


def _with_control_variate(
    forms: jax.Array, squared_norms: jax.Array, columns: Columns
) -> jax.Array:
    """The forms ωᵢᴴ Rᵢ ωᵢ, less what the squared norms of the projected probes explain of them.

    With m probes, the mean of such a squared norm is n − (m − 1). The coefficient for sample i is
    the ratio of the forms to the squared norms over the other samples.
    """
    used = columns.used.astype(forms.dtype)
    used_forms = forms * used
    used_norms = squared_norms.astype(forms.dtype) * used
    coefficients = (used_forms.sum() - used_forms) * trees.reciprocal(used_norms.sum() - used_norms)
    expected_norm = _dimension(columns) - used.sum() + 1
    return forms - jnp.nan_to_num(coefficients * (used_norms - expected_norm))


def _quadratic_forms(columns: Columns) -> jax.Array:
    """Hutchinson's trace samples ωᵢᴴ A ωᵢ."""
    return jax.vmap(trees.total)(trees.conj_multiply(columns.omega, columns.y))


def _dimension(columns: Columns) -> float:
    """n, which is also the squared norm of a probe."""
    return trees.size(columns.omega) / stacks.width(columns.omega)
