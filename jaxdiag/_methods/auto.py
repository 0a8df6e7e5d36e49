"""`Auto`: chooses an algorithm from what the operator knows of itself.

`choose_route` reads the table `_RULES` at the end of this file, and takes the first rule that
applies. Choosing takes no product. Where the products themselves decide, the chosen algorithm does
that as it runs: see `factored.py` and `sketching/adaptive.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax

from jaxdiag._arrays import trees
from jaxdiag._methods import factored, loss_terms
from jaxdiag._methods.exact import Exact, Factorized, Precomputed
from jaxdiag._methods.inverses import elimination
from jaxdiag._methods.probing import routes as colored_routes
from jaxdiag._methods.protocol import Algorithm, Method, Request, round_size
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._methods.sketching import xtrace
from jaxdiag._methods.sketching.adaptive import AdaptiveSketch
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Factor, has_neighbors

# With fewer products, there are too few to compare two estimators. The forecast of a sketch
# compares the variance from half of the budget with that from a quarter, which needs two probes.
_LEAST_TO_COMPARE = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    r"""The most accurate estimator for what the operator knows of itself.

    On a `posterior` that was factorized, it returns the variances from that factorization. It
    factorizes a small `inverse` too. On a large inverse of a Hessian, it solves exactly for a few
    entries, and samples only what the Hessian's diagonal does not explain.

    On a Hessian or a Jacobian, it reads the function's program, and is exact whenever `m` covers
    the route that the transforms take with no `m`. For penalties and generalized linear models,
    that is one pass. Other sums over examples get `m` samples for each example, with no bias and in
    memory that does not grow with `m`. Terms whose examples interact share `m` products, as below.
    `explain` says which applies.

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
        least = Hutchinson().least_budget(operator, with_error)
        return min(least, trees.size(operator.like))

    def on_columns(self, columns: slice) -> Method:
        # A block off the diagonal is not positive semidefinite, even if the whole is.
        return dataclasses.replace(self, psd=False)

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        route = choose_route(operator, request, self.psd)
        return route.algorithm, route.operator


class Route(NamedTuple):
    """What `Auto` runs, and why."""

    algorithm: Algorithm
    # The operator whose products the algorithm takes: the user's, or its factor.
    operator: Operator
    # For a loss that is read term by term: the route of the terms that have no structure.
    remainder: "Route | None" = None
    # One or two sentences for the user.
    reason: str = ""


def choose_route(operator: Operator, request: Request, psd: bool | None = None) -> Route:
    """The route of the first rule that applies. `psd` is `Auto`'s argument."""
    problem = _Problem(operator, request, psd)
    rule = next(rule for rule in _RULES if rule.applies(problem))
    return rule.route(problem)._replace(reason=rule.reason)


class _Problem:
    """The facts that the rules ask about. Each is found when a rule first needs it."""

    def __init__(self, operator: Operator, request: Request, psd: bool | None) -> None:
        self.operator = operator
        self.request = request
        self.psd = psd
        self.may_be_psd = psd is not False
        self.size = trees.size(operator.like)
        self.round_size = round_size(request)

    @property
    def is_too_large_for_exact(self) -> bool:
        """Whether estimating is worthwhile, although n products would give the exact diagonal."""
        if self.request.budget < self.size:
            return True
        # On the way to a tolerance, a round may be enough. It must cost less than the exact
        # diagonal, and leave room for that as a last resort.
        spare_budget = self.request.budget - self.size
        return self.request.has_tolerance and self.round_size < min(self.size, spare_budget)

    @property
    def has_factor(self) -> bool:
        """Whether A = F Fᴴ for a known F, whose products are not much dearer than A's."""
        factor = self.operator.parts.factor
        return factor is not None and factor.pays and self.may_be_psd

    @property
    def factor(self) -> Factor:
        assert self.operator.parts.factor is not None
        return self.operator.parts.factor

    @property
    def prefers_factorization(self) -> bool:
        covariance = self.operator.parts.covariance
        return covariance is not None and covariance.prefers_factorization

    @property
    def prefers_elimination(self) -> bool:
        is_worthwhile = self.has_factor and self.is_too_large_for_exact
        return is_worthwhile and elimination.applies(self.operator.parts.covariance, self.request)

    @property
    def prefers_root(self) -> bool:
        if not self.has_factor or self.factor.root is None or self.request.budget < 2:
            return False
        # A root gives each entry a small relative error, so one round may meet their tolerance.
        is_worth_a_round = self.request.per_entry and self.round_size < self.size
        return self.is_too_large_for_exact or is_worth_a_round

    @property
    def prefers_factor(self) -> bool:
        if not self.has_factor:
            return False
        if self.request.has_tolerance:
            # For the 2-norm, a sketch that keeps growing does better than squares.
            return self.request.per_entry
        return self.request.budget < self.size

    @functools.cached_property
    def terms(self) -> loss_terms.ByTerms | None:
        """The algorithm for the loss's terms, if the operator is a Hessian and any has a route."""
        loss = self.operator.parts.loss
        if loss is None:
            return None
        return loss_terms.read(loss, self.request)

    @functools.cached_property
    def exact_route(self) -> loss_terms.ByTerms | None:
        """The algorithm for a derivative whose program shows an exact route within the budget."""
        if not self.operator.parts.is_derivative:
            return None
        return loss_terms.read_exactly(self.operator.product, self.request)

    @property
    def sketch(self) -> AdaptiveSketch:
        return AdaptiveSketch(self.may_be_psd, self.request.only_trace)

    def with_adjoint(self) -> Operator:
        """The operator with its adjoint, if JAX can derive one."""
        if self.operator.symmetric or self.psd:
            return Operator.of(self.operator.product, symmetric=True)
        return self.operator.bare(adjoint=adjoint_or_none(self.operator.parts))


def _precomputed(problem: _Problem) -> Route:
    assert problem.operator.parts.solved is not None
    return Route(Precomputed(problem.operator.parts.solved.result), problem.operator.bare())


def _factorized(problem: _Problem) -> Route:
    covariance = problem.operator.parts.covariance
    assert covariance is not None
    return Route(Factorized(covariance, problem.request.chunk_size), problem.operator.bare())


def _elimination(problem: _Problem) -> Route:
    return Route(elimination.choose(problem.operator, problem.request), problem.operator.bare())


def _colors_on_root(problem: _Problem) -> Route:
    algorithm = colored_routes.on_root(problem.operator, problem.factor, problem.request)
    return Route(algorithm, problem.operator.bare())


def _exact(problem: _Problem) -> Route:
    solves = problem.operator.parts.covariance is not None
    return Route(Exact(solves=solves), problem.operator.bare())


def _exact_squares(problem: _Problem) -> Route:
    return Route(Exact(squares=True), Operator.of(problem.factor.product))


def _mean_square(problem: _Problem) -> Route:
    return Route(MeanSquare(), Operator.of(problem.factor.product))


def _squares_or_sketch(problem: _Problem) -> Route:
    algorithm = factored.SquaresOrSketch.of(problem.factor, problem.round_size)
    return Route(algorithm, problem.operator.bare())


def _by_terms(problem: _Problem) -> Route:
    terms = problem.terms
    assert terms is not None
    if terms.remainder is None:
        return Route(terms, problem.operator.bare())
    matrix = Operator.of(terms.remainder.product, symmetric=True, is_derivative=True)
    remainder = choose_route(matrix, Request(terms.size, problem.request.with_error), problem.psd)
    algorithm = dataclasses.replace(terms, remainder_algorithm=remainder.algorithm)
    return Route(algorithm, problem.operator.bare(), remainder)


def _exact_route(problem: _Problem) -> Route:
    assert problem.exact_route is not None
    return Route(problem.exact_route, problem.operator.bare())


def _hutchinson(problem: _Problem) -> Route:
    return Route(Hutchinson(), problem.operator.bare())


def _colors(problem: _Problem) -> Route:
    operator = problem.with_adjoint()
    is_psd = problem.psd
    if is_psd is None:
        is_psd = problem.operator.psd
    has_adjoint = operator.symmetric or operator.parts.adjoint is not None
    algorithm = colored_routes.on_matrix(
        problem.operator,
        problem.request,
        may_be_psd=problem.may_be_psd,
        uses_adjoint=has_adjoint and not is_psd,
    )
    return Route(algorithm, operator)


def _sketch(problem: _Problem) -> Route:
    if problem.request.only_trace:
        return Route(problem.sketch, xtrace.as_own_adjoint(problem.operator))
    return Route(problem.sketch, problem.with_adjoint())


class _Rule(NamedTuple):
    applies: Callable[[_Problem], bool]
    route: Callable[[_Problem], Route]
    reason: str


_RULES = (
    _Rule(
        lambda p: p.operator.parts.solved is not None,
        _precomputed,
        "The operator was factorized, so its diagonal is known without any product.",
    ),
    _Rule(
        lambda p: p.prefers_factorization,
        _factorized,
        "The operator is an inverse whose matrix is stored and factorized, which gives the exact "
        "diagonal.",
    ),
    _Rule(
        lambda p: p.prefers_elimination,
        _elimination,
        "The operator is the inverse of a model's precision. A few entries are solved for exactly, "
        "and the other solves sample the rest.",
    ),
    _Rule(
        lambda p: p.prefers_root,
        _colors_on_root,
        "The operator has a symmetric square root. Colored probes of the root give squares, which "
        "are blended with their deflated forms.",
    ),
    _Rule(
        lambda p: p.prefers_factor and p.size <= p.round_size,
        _exact,
        "One round covers a product for each entry, which gives the exact diagonal.",
    ),
    _Rule(
        lambda p: p.prefers_factor and trees.size(p.factor.product.argument_specs) <= p.round_size,
        _exact_squares,
        "The operator has a factor with few columns. A product for each gives the exact diagonal.",
    ),
    _Rule(
        lambda p: p.prefers_factor and p.round_size < _LEAST_TO_COMPARE,
        _mean_square,
        "The operator has a factor, and the budget is too small to compare methods. The squares of "
        "the factor's products are averaged.",
    ),
    _Rule(
        lambda p: p.prefers_factor,
        _squares_or_sketch,
        "The operator has a factor. The first products decide between the squares of the factor's "
        "products and XNysDiag.",
    ),
    _Rule(
        lambda p: p.is_too_large_for_exact and p.terms is not None,
        _by_terms,
        "The operator is the Hessian of a loss with a known structure. Each term of the loss takes "
        "its own route.",
    ),
    _Rule(
        lambda p: p.is_too_large_for_exact and p.exact_route is not None,
        _exact_route,
        "The operator's program shows that it is sparse, or treats the rows of its input apart. "
        "The budget covers the exact diagonal.",
    ),
    _Rule(
        lambda p: p.request.budget < min(_LEAST_TO_COMPARE, p.size),
        _hutchinson,
        "The budget is too small to compare methods, so it goes to Hutchinson's estimator.",
    ),
    _Rule(
        lambda p: p.is_too_large_for_exact and has_neighbors(p.operator.parts),
        _colors,
        "The operator has a sparsity pattern or a grid. Colored probes are blended with their "
        "deflated forms.",
    ),
    _Rule(
        lambda p: p.sketch.is_needless(p.operator, p.request),
        _exact,
        "The budget covers a product for each entry, which gives the exact diagonal.",
    ),
    _Rule(
        lambda p: True,
        _sketch,
        "The operator shows no structure that helps. Hutchinson's estimator is blended with "
        "XNysDiag or XDiag, whichever the first half of the products favors.",
    ),
)
