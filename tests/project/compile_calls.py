"""Compiles every public call for a TPU v5e or an H100: `python compile_calls.py tpu`, or `gpu`.

It needs that compiler's extra, and no device. It is no part of the test suite, since the compiler
must not be loaded into the process of any other test.
"""

import pathlib
import sys
import time

sys.path.insert(0, str(pathlib.Path(__file__).parents[2] / "benchmarks"))
from common import compilers

(PLATFORM,) = sys.argv[1:]
DEVICE = compilers.devices(PLATFORM)[0]

import jax  # noqa: E402
from calls import CALLS, KEY, MATRIX  # noqa: E402
from portability import faults  # noqa: E402

import jaxdiag as jd  # noqa: E402


def with_callback(a):
    return jax.pure_callback(abs, a, a)


def with_print(a):
    jax.debug.print("{}", a)
    return a


def check_faults_are_seen():
    """How a fault is lowered depends on the platform, so each must show on this one."""
    faulty = [(lambda a: a.astype("float64"), "float64"), (lambda a: a @ a, "reduced precision")]
    # For a GPU, a callback cannot be lowered at all without a device, so such a call would raise.
    if PLATFORM == "tpu":
        faulty += [(with_callback, "host callback"), (with_print, "host callback")]
    with jax.enable_x64():
        for fn, fault in faulty:
            assert faults(compilers.lower(fn, DEVICE, MATRIX).as_text()) == [fault], fault


def check_chunks_suit_the_device():
    """A CPU takes these examples in several chunks, and an accelerator all at once."""
    fisher = jd.empirical_fisher_diag(lambda w, x: (x @ w).sum(1), lambda z, _: z.mean())
    w, x = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((64, 64), (1024, 256, 64)))
    assert "stablehlo.while" in jax.jit(fisher).lower(w, x, None).as_text()
    assert "stablehlo.while" not in compilers.lower(fisher, DEVICE, w, x, None).as_text()


check_faults_are_seen()
for name, call in CALLS.items():
    start = time.perf_counter()
    lowered = compilers.lower(call, DEVICE, MATRIX, KEY)
    assert faults(lowered.as_text()) == [], name
    lowered.compile()
    print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)
check_chunks_suit_the_device()
print(f"All {len(CALLS)} calls compile for the {PLATFORM.upper()}.")
