"""What every entry point does: check the arguments, compile, and say why a result is NaN."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import wide_specs
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method, Request
from jaxdiag._sampling import probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import batching, compiling, failures, linearity
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing
from jaxdiag.operators._blocks import off_diagonal
from jaxdiag.operators._operator import Operator, as_operator


def read_arguments(
    matvec_fn: Any, like: Any, method: Method, request: Request, offset: Any = 0
) -> tuple[Operator, Method]:
    """The operator whose main diagonal is wanted, and the method for it, once both are checked."""
    check_method(method)
    operator = as_operator(matvec_fn, like, study=method.reads_pattern)
    if offset := checks.offset(offset):
        block, columns = off_diagonal(operator, offset)
        # Checked before they are cut, so that an error speaks of the user's own shapes.
        method.on_columns(slice(None)).check(operator)
        operator, method = block, method.on_columns(columns)
    method.check(operator)
    if request.budget < (least := method.least_budget(operator, request.with_error)):
        name = "max_matvecs" if request.has_tolerance else "m"
        raise ValueError(
            f"`{name}` is {request.budget}, too few products "
            f"for {type(method).__name__}{' with error bars' if request.with_error else ''}. "
            f"Pass at least {least}."
        )
    return operator, method


def run(
    fn: Callable[..., PyTree],
    operator: Operator,
    method: Method,
    key: jax.Array | None,
    request: Request,
    *args: PyTree,
    chunk_size: Any,
    mesh: Any,
    reduce: Any = None,
    **static: Hashable,
) -> PyTree:
    """`fn(method, sampler, request, *args, **static)`, compiled, for a sampler of `operator`."""
    reduction = None if reduce is None else _reduction(reduce, operator)
    chunk_size, mesh = checks.chunk_size(chunk_size), checks.mesh(mesh, operator)

    def run_on(operator: Operator) -> PyTree:
        chosen, operator = method.prepare(operator, request._replace(chunk_size=chunk_size))
        distribution = probes.distribution(chosen.probes, operator.like)
        # A named distribution is static. The user's own is a `Program`, with arrays to trace.
        name, custom = (distribution, None) if isinstance(distribution, str) else ("", distribution)
        traced = operator, chosen, key, custom, reduction, args
        settings = fn, request, name, chunk_size, mesh, tuple(static.items())
        result = compiling.call(_estimate, traced, settings=settings)
        if chosen.has_checks or failures.has_checks(operator.product.code):
            # One product usually shows the cause, at a small part of the cost of all of them.
            failures.explain(
                result,
                lambda: trace(lambda: operator.product(hashing.test_vector(operator.like))),
                lambda: trace(lambda: _estimate(traced, settings=settings)),
            )
        return result

    exists, fallback = _conditional(operator) if method.falls_back else (None, operator)
    if exists is None:
        return run_on(operator)
    holds = compiling.call(Program.__call__, jax.lax.stop_gradient(exists))
    if trees.is_traced(holds):
        return batching.cond(holds, lambda: run_on(operator), lambda: run_on(fallback))
    return run_on(operator if holds else fallback)


def _conditional(operator: Operator) -> tuple[Program | None, Operator]:
    """The test for a part of `operator` that depends on values, and the operator without that part.

    A factorization may fail, and a Gauss-Newton matrix has a factor only if its loss is convex.
    """
    parts = operator.parts
    if parts.solved:
        return parts.solved.exists, Operator.holding(dataclasses.replace(parts, solved=None))
    indefinite = Operator.of(parts.product, symmetric=True, pattern=parts.pattern)
    return parts.factor.exists if parts.factor else None, indefinite


def _estimate(traced: Any, *, settings: Any) -> PyTree:
    fn, request, name, chunk_size, mesh, static = settings

    def on_each_device(traced: Any) -> PyTree:
        operator, method, key, custom, reduction, args = traced
        product = operator.product
        adjoint = product if operator.symmetric else operator.parts.adjoint
        sampler = Sampler(product, adjoint, key, custom or name, reduction, chunk_size, mesh)
        return fn(method, sampler, request, *args, **dict(static))

    if mesh is None:
        return on_each_device(traced)
    everywhere: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
    return jax.shard_map(on_each_device, mesh=mesh, **everywhere)(traced)


def _reduction(reduce: Any, operator: Operator) -> Program:
    checks.function(reduce, "reduce", "a linear function of the diagonal, such as jnp.sum")
    program = trace(reduce, wide_specs(operator.product.result_specs))
    results = jax.tree.leaves(program.result_specs)
    if not results or not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in results):
        raise ValueError(
            "`reduce` is not linear: it returns nothing, or integers. Pass sums of entries."
        )
    return linearity.linear_or_nan(program, "reduce")


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        found = f"the class {method.__name__}" if isinstance(method, type) else repr(method)
        raise TypeError(f"`method` is {found}. Pass a method object, such as jd.Hutchinson().")
