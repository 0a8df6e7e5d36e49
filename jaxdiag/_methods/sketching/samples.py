"""The samples diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ)ωᵢ of XDiag and XNysDiag, for all i at once.

Each approximation Âᵢ leaves probe i out, and differs from the one with all probes by a matrix of
rank one. So all samples together cost O(nm²), as one approximation does. See
Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825
"""

import jax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.sketching import leave_two_out
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.leave_one_out import Samples
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns, Overlaps
from jaxdiag._tracing.xla import memory


def xdiag_samples(columns: Columns, basis: Basis, z: Stack, overlaps: Overlaps) -> Samples:
    """For Âᵢ = Q (I − sᵢ sᵢᴴ) Zᴴ, where Z = AᴴQ and sᵢ is column i of R⁻ᴴ at unit length.

    The residual (A − Âᵢ)ωᵢ is formed with the same Z as diag(Âᵢ), so an inexact adjoint adds
    variance but no bias.
    """
    s, _ = downdate_vectors(basis.r_inverse)
    # diag(Âᵢ) is diag(QZᴴ), which all samples have in common, minus diag(Q sᵢ (Z sᵢ)ᴴ).
    common = trees.multiply(stacks.sum_products(z, basis.q), columns.scale)
    zs = stacks.combine(z, columns.scaled(s))
    qs = stacks.combine(basis.q, memory.after(s, zs, common))
    downdates = memory.materialize(trees.conj_multiply(zs, qs))
    # In the basis Q, column i of `kept` is Âᵢωᵢ and column i of `overlaps.forward` is Aωᵢ.
    kept = downdated(overlaps.backward, s)
    residuals = stacks.combine(basis.q, memory.after(overlaps.forward - kept, downdates))
    varying = trees.subtract(trees.conj_multiply(columns.omega, residuals), downdates)
    covariance = columns.reduce and leave_two_out.of_products(
        columns, basis.q, trees.multiply(z, columns.scale), s, columns.reduce
    )
    return Samples(common, varying, covariance)


def nystrom_samples(columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
    """For Âᵢ = F Fᴴ − dᵢ dᵢᴴ with dᵢ = F sᵢ, and whether `core` = YᴴΩ is positive semidefinite."""
    root, s, h, is_psd = nystrom(core, columns.used)
    f = stacks.combine(columns.y, columns.scaled(root))
    d = stacks.combine(columns.y, columns.scaled(stacks.matmul(root, s)))
    # The residual (A − Âᵢ)ωᵢ is hᵢ dᵢ.
    weights = trees.subtract(stacks.weigh(trees.cast_like(columns.omega, d), h), d)
    covariance = columns.reduce and leave_two_out.of_products(columns, f, f, s, columns.reduce)
    return Samples(stacks.sum_products(f, f), trees.conj_multiply(weights, d), covariance), is_psd
