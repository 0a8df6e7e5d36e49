"""The diagonal of a matrix known only through its products."""

from jaxdiag import bounds, losses, operators, optim
from jaxdiag._estimation.explaining import explain
from jaxdiag._estimation.fixed_budget import (
    diag_estimate,
    diag_exact,
    diag_with_error,
    trace_estimate,
)
from jaxdiag._estimation.merging import merge
from jaxdiag._estimation.result import Estimate
from jaxdiag._estimation.sparse_diagonal import diag_sparse
from jaxdiag._estimation.to_tolerance import diag_to_tolerance
from jaxdiag._leverage.entry_point import leverage
from jaxdiag._methods.auto import Auto
from jaxdiag._methods.probing.method import Probing
from jaxdiag._methods.row_norms import RowNorms
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sampling.median import MedianOfMeans
from jaxdiag._methods.sketching.diagpp import DiagPP
from jaxdiag._methods.sketching.xdiag import XDiag
from jaxdiag._methods.sketching.xnysdiag import XNysDiag
from jaxdiag._sparsity.coloring import coloring
from jaxdiag._transforms.datasets import average_over_batches
from jaxdiag._transforms.derivatives import (
    gram_diag,
    hessian_diag,
    jacobian_diag,
    value_grad_and_hessian_diag,
)
from jaxdiag._transforms.networks import (
    empirical_fisher_diag,
    exact_ggn_diag,
    ggn_diag,
    model_hessian_diag,
    output_variance,
)
from jaxdiag._transforms.variances import inverse_hessian_diag

__version__ = "0.4.0"

__all__ = [
    "Auto",
    "DiagPP",
    "Estimate",
    "Hutchinson",
    "MedianOfMeans",
    "Probing",
    "RowNorms",
    "XDiag",
    "XNysDiag",
    "average_over_batches",
    "bounds",
    "coloring",
    "diag_estimate",
    "diag_exact",
    "diag_sparse",
    "diag_to_tolerance",
    "diag_with_error",
    "empirical_fisher_diag",
    "exact_ggn_diag",
    "explain",
    "ggn_diag",
    "gram_diag",
    "hessian_diag",
    "inverse_hessian_diag",
    "jacobian_diag",
    "leverage",
    "losses",
    "merge",
    "model_hessian_diag",
    "operators",
    "optim",
    "output_variance",
    "trace_estimate",
    "value_grad_and_hessian_diag",
]
