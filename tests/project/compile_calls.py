"""Compiles every public call for a TPU v5e or an H100: `python compile_calls.py tpu`, or `gpu`.

It needs that compiler's extra, and no device. It is no part of the test suite, since the compiler
must not be loaded into the process of any other test.
"""

import pathlib
import re
import sys
import time

sys.path.insert(0, str(pathlib.Path(__file__).parents[2] / "benchmarks"))
import compilers

(PLATFORM,) = sys.argv[1:]
DEVICE = compilers.devices(PLATFORM)[0]

import jax  # noqa: E402
from calls import CALLS, KEY, MATRIX  # noqa: E402

import jaxdiag as jd  # noqa: E402


def check_portable(text):
    """No host callback, no float64, and no product of the library's at a reduced precision."""
    assert not re.search(r"custom_call @\w*callback|\bf64\b|xf64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    sums = [line for line in products if "contracting_dims = [] x []" not in line]
    assert [line for line in sums if "HIGHEST, HIGHEST" not in line] == []


def check_chunks_suit_the_device():
    """A CPU takes these examples in several chunks, and an accelerator all at once."""
    fisher = jd.empirical_fisher_diag(lambda w, x: (x @ w).sum(1), lambda z, _: z.mean())
    w, x = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((64, 64), (1024, 256, 64)))
    assert "stablehlo.while" in jax.jit(fisher).lower(w, x, None).as_text()
    assert "stablehlo.while" not in compilers.lower(fisher, DEVICE, w, x, None).as_text()


for name, call in CALLS.items():
    start = time.perf_counter()
    lowered = compilers.lower(call, DEVICE, MATRIX, KEY)
    check_portable(lowered.as_text())
    lowered.compile()
    print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)
check_chunks_suit_the_device()
print(f"All {len(CALLS)} calls compile for the {PLATFORM.upper()}.")
