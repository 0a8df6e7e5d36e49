"""`explain`: the route that `Auto` would take, in words."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from jaxdiag._arrays import checks, trees
from jaxdiag._curvature import exact
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.loss_hessian import LossHessian
from jaxdiag._curvature.hessian.routes.route import Report, Unread
from jaxdiag._methods.auto import Route, choose_route
from jaxdiag._methods.loss_terms import ByTerms
from jaxdiag._methods.protocol import Request
from jaxdiag._sampling import probes
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.reading.sources import operation_name, source_line
from jaxdiag.operators._operator import Operator, as_operator

_WIDTH = 96


def explain(matvec_fn: Any, m: int | None = None, *, like: Any = None) -> str:
    """Says which route `Auto` takes to an operator's diagonal, and why. It takes no product.

    With `m`, that is the route for `method=Auto()`. The default method is always Hutchinson's.

    For the Hessian of a loss, it lists each term with its source line, whether it is exact, and
    its cost in passes. A pass is about the work of one product. For a term that has to be probed,
    it names the operation that blocked a better route. The wording may change between releases.

    Args:
        matvec_fn: Anything that `diag_estimate` takes.
        m: The budget of products. Without it, the text describes the exact route, which the
            transforms take when they are given no `m`.
        like: What a bare function takes, as for `diag_estimate`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> hessian = jd.operators.hessian(lambda w: jnp.sum(jnp.diff(w) ** 2), jnp.zeros(1000))
        >>> print(jd.explain(hessian))
        The exact diagonal of this 1,000 × 1,000 matrix takes 1 pass...
        - ...: sparse in the parameters. Exact, in 1 pass.
    """
    operator = as_operator(matvec_fn, like, study=True)
    if m is None:
        paragraphs = _exact_route(operator)
    else:
        paragraphs = _route_of_auto(operator, checks.count(m, "m"))
    return "\n".join(map(_wrapped, paragraphs))


def _exact_route(operator: Operator) -> list[str]:
    parts = operator.parts
    if parts.solved is not None:
        return _route_of_auto(operator, 1)[1:]
    if parts.loss is not None:
        route = exact.of_loss(parts.loss, None)
    elif parts.is_derivative:
        route = exact.of_product(parts.product, None)
    else:
        route = exact.by_columns(parts.product, None)
    cost = f"{_passes(route.passes)}: {route.description}"
    paragraphs = [f"The exact diagonal of this {_matrix(operator)} takes {cost}."]
    paragraphs += _terms(route.reports, route.unread)
    if route.remainder is not None:
        cost = f"{_passes(route.remainder.passes)}: {route.remainder.description}"
        paragraphs.append(f"The terms with no route of their own are exact too, in {cost}.")
    if parts.loss is not None and exact.of_small_loss(parts.loss, None) is not None:
        paragraphs.append(
            "This loss is so small that `hessian_diag` takes a product for each entry instead, "
            "which is sooner compiled."
        )
    return paragraphs


def _route_of_auto(operator: Operator, m: int) -> list[str]:
    route = choose_route(operator, Request(m))
    paragraphs = [f"With m={m} and method=jd.Auto(), on a {_matrix(operator)}:", route.reason]
    if operator.parts.loss is None or not _is_probed_or_by_terms(route, operator, m):
        return paragraphs
    hessian = LossHessian(operator.parts.loss)
    trace(lambda key: hessian.estimate(Budget(key, m), None), probes.key_spec())
    paragraphs += _terms(hessian.reports, hessian.routing.unread)
    if route.remainder is not None:
        paragraphs.append(
            f"The terms with no route of their own form a {_matrix(route.remainder.operator)}, and "
            f"share the {m} products. {route.remainder.reason}"
        )
    return paragraphs


def _is_probed_or_by_terms(route: Route, operator: Operator, m: int) -> bool:
    return isinstance(route.algorithm, ByTerms) or m < trees.size(operator.like)


def _terms(reports: Sequence[Report], unread: Sequence[Unread]) -> list[str]:
    items = []
    for report in reports:
        result = "Exact" if report.is_exact else "Sampled without bias"
        where = _lines_of(report)
        items.append(f"- {where}: {report.route}. {result}, in {_passes(report.passes)}.")
    for piece in unread:
        obstacle = f"`{operation_name(piece.obstacle)}`"
        line = source_line(piece.flow.code, piece.obstacle)
        if line:
            obstacle += f" at {line}"
        items.append(
            f"- {_lines_of(piece)}: no route of its own for {piece.num_entries:,} entries. "
            f"A better one is blocked by {obstacle}."
        )
    return _distinct(items)


def _lines_of(terms: Report | Unread) -> str:
    flow = terms.flow
    lines = _distinct(source_line(flow.code, flow.producers[term]) for term in terms.terms)
    return ", ".join(filter(None, lines)) or "A term"


def _distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))


def _matrix(operator: Operator) -> str:
    size = trees.size(operator.like)
    return f"{size:,} × {size:,} matrix"


def _passes(count: int) -> str:
    return "1 pass" if count == 1 else f"{count:,} passes"


def _wrapped(paragraph: str) -> str:
    indent = "  " if paragraph.startswith("- ") else ""
    return textwrap.fill(paragraph, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)
