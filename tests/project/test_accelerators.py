"""What is lowered for TPU and CUDA. `compile_calls.py` runs their compilers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS, MATRIX, scalar
from helpers import CHANNELS_LAST, KEY, make_mesh

import jaxdiag as jd


def lowered(fn, *args, platforms=("tpu", "cuda")):
    return jax.export.export(jax.jit(fn), platforms=platforms)(*args).mlir_module()


def test_every_public_function_is_listed():
    public = {*jd.__all__, *jd.optim.__all__, *jd.operators.__all__}
    # Used by the calls above, or run on the host.
    others = {
        "Estimate",
        "Operator",
        "coloring",
        "diag_with_error",
        "explain",
        "from_function",
        "hessian",
        "inverse",
    }
    assert public - set(CALLS) == others | {"losses", "operators", "optim"}


def test_float32_stays_float32_where_float64_is_enabled():
    with jax.enable_x64():
        text = lowered(lambda a, key: jd.diag_with_error(a, key, 8), MATRIX, KEY)
    assert not re.search(r"xf64>", text)


def test_a_mesh_lowers():
    mesh = make_mesh("Auto")
    text = lowered(lambda a, key: jd.diag_estimate(a, key, 9, mesh=mesh), MATRIX, KEY)
    assert text.count("stablehlo.all_reduce") == 1


@pytest.mark.parametrize(("side", "chunk"), [(64, 1024), (1024, 16), (8192, 1)])
def test_the_default_chunk_fills_the_on_chip_memory(side, chunk):
    def estimate(w, key):
        return jd.diag_estimate(lambda v: w * v + v[::-1], key, 2048, like=w)

    text = lowered(estimate, jax.ShapeDtypeStruct((side, side), jnp.float32), KEY)
    widths = [int(w) for w in re.findall(rf"tensor<(\d+)x{side}x{side}xf32>", text)]
    assert max(widths, default=1) == chunk


def test_the_cpus_workarounds_stay_out():
    def estimate(kernel, key):
        images = jnp.ones((2, 1, 6, 6))
        return jd.hessian_diag(lambda k: scalar(jax.lax.conv(images, k, (1, 1), "SAME")), 32)(
            key, kernel
        )

    (layout,), kernel = CHANNELS_LAST, np.ones((2, 1, 3, 3), np.float32)
    assert layout in lowered(estimate, kernel, KEY, platforms=["cpu"])
    assert layout not in lowered(estimate, kernel, KEY)
