"""What every entry point does: check the arguments, compile, and say why a result is NaN."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import wide_specs
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method, Request
from jaxdiag._sampling import probes
from jaxdiag._sampling.probes import Probes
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
    offset = checks.offset(offset)
    if offset != 0:
        block, columns = off_diagonal(operator, offset)
        # Checked before they are cut, so that an error speaks of the user's own shapes.
        method.on_columns(slice(None)).check(operator)
        operator, method = block, method.on_columns(columns)
    method.check(operator)
    _check_budget(operator, method, request)
    return operator, method


def _check_budget(operator: Operator, method: Method, request: Request) -> None:
    least = method.least_budget(operator, request.with_error)
    if request.budget >= least:
        return
    name = "max_matvecs" if request.has_tolerance else "m"
    purpose = type(method).__name__
    if request.with_error:
        purpose += " with error bars"
    raise ValueError(
        f"`{name}` is {request.budget}, too few products for {purpose}. Pass at least {least}."
    )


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
    """`fn(sampler, algorithm, *args, request=request, **static)`, for what `method` chooses."""
    reduction = None
    if reduce is not None:
        reduction = _reduction(reduce, operator)
    chunk_size, mesh = checks.chunk_size(chunk_size), checks.mesh(mesh, operator)

    def run_on(operator: Operator) -> PyTree:
        algorithm, operator = method.prepare(operator, request._replace(chunk_size=chunk_size))
        sampling = Sampling(algorithm.probes, reduction, chunk_size, mesh, algorithm.has_checks)
        return with_sampler(
            fn, operator, key, sampling, algorithm, *args, request=request, **static
        )

    if not method.falls_back:
        return run_on(operator)
    test, fallback = _doubtful_part(operator)
    if test is None:
        return run_on(operator)
    part_exists = compiling.call(Program.__call__, jax.lax.stop_gradient(test))
    if trees.is_traced(part_exists):
        return batching.cond(part_exists, lambda: run_on(operator), lambda: run_on(fallback))
    if part_exists:
        return run_on(operator)
    return run_on(fallback)


def _doubtful_part(operator: Operator) -> tuple[Program | None, Operator]:
    """The test for a part of `operator` that depends on values, and the operator without that part.

    A factorization may fail, and a Gauss-Newton matrix has a factor only if its loss is convex.
    The test is None if nothing is in doubt.
    """
    parts = operator.parts
    if parts.solved is not None:
        return parts.solved.exists, Operator.holding(dataclasses.replace(parts, solved=None))
    if parts.factor is not None:
        indefinite = Operator.of(parts.product, symmetric=True, pattern=parts.pattern)
        return parts.factor.exists, indefinite
    return None, operator


class Sampling(NamedTuple):
    """How to set up a sampler, from arguments that have been checked."""

    probes: Probes
    reduction: Program | None
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    # Whether what runs on the sampler has checks of its own, which may turn the result into NaN.
    has_checks: bool = False


class _Inputs(NamedTuple):
    """What a compiled call takes as arrays."""

    operator: Operator
    key: jax.Array | None
    # The user's own sampler of probes, which may hold arrays.
    custom_probes: Program | None
    reduction: Program | None
    args: tuple[PyTree, ...]


class _Settings(NamedTuple):
    """What a compiled call is specialized to."""

    fn: Callable[..., PyTree]
    named_probes: str
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    keywords: tuple[tuple[str, Hashable], ...]


def with_sampler(
    fn: Callable[..., PyTree],
    operator: Operator,
    key: jax.Array | None,
    sampling: Sampling,
    *args: PyTree,
    **static: Hashable,
) -> PyTree:
    """`fn(sampler, *args, **static)`, compiled, with a warning that says why a result is NaN."""
    distribution = probes.distribution(sampling.probes, operator.like)
    if isinstance(distribution, str):
        named_probes, custom_probes = distribution, None
    else:
        named_probes, custom_probes = "", distribution
    inputs = _Inputs(operator, key, custom_probes, sampling.reduction, args)
    settings = _Settings(
        fn, named_probes, sampling.chunk_size, sampling.mesh, tuple(static.items())
    )
    result = compiling.call(_estimate, inputs, settings=settings)

    if sampling.has_checks or failures.has_checks(operator.product.code):
        # One product usually shows the cause, at a small part of the cost of all of them.
        failures.explain(
            result,
            lambda: trace(lambda: operator.product(hashing.test_vector(operator.like))),
            lambda: trace(lambda: _estimate(inputs, settings=settings)),
        )
    return result


def _estimate(inputs: _Inputs, *, settings: _Settings) -> PyTree:
    def on_each_device(inputs: _Inputs) -> PyTree:
        return settings.fn(_sampler(inputs, settings), *inputs.args, **dict(settings.keywords))

    if settings.mesh is None:
        return on_each_device(inputs)
    # Every device gets all of the inputs, and the sampler's loops deal the probes out among them.
    replicated: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
    return jax.shard_map(on_each_device, mesh=settings.mesh, **replicated)(inputs)


def _sampler(inputs: _Inputs, settings: _Settings) -> Sampler:
    product, adjoint = inputs.operator.product, inputs.operator.parts.adjoint
    if inputs.operator.symmetric:
        adjoint = product
    return Sampler(
        product,
        adjoint,
        key=inputs.key,
        distribution=inputs.custom_probes or settings.named_probes,
        reduction=inputs.reduction,
        chunk_size=settings.chunk_size,
        mesh=settings.mesh,
    )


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
    if isinstance(method, Method):
        return
    if isinstance(method, type):
        description = f"the class {method.__name__}"
    else:
        description = repr(method)
    raise TypeError(f"`method` is {description}. Pass a method object, such as jd.Hutchinson().")
