"""Two real processes, joined by `jax.distributed` on the loopback address."""

import json
import os
import pathlib
import runpy
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxdiag as jd

pytestmark = pytest.mark.slow
EXAMPLE = pathlib.Path(__file__).parents[2] / "examples" / "many_hosts.py"


def test_two_processes_get_the_single_process_estimate():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # gRPC would send even loopback traffic through a proxy.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, EXAMPLE, "--coordinator", address, "--processes", "2", "--process"]
    processes = [subprocess.Popen([*command, i], env=env, stdout=subprocess.PIPE) for i in "01"]
    try:
        outputs = [process.communicate(timeout=120)[0].decode() for process in processes]
    finally:
        for process in processes:
            process.kill()

    expected = jd.diag_with_error(*runpy.run_path(EXAMPLE)["problem"]())
    for output in outputs:
        (found,) = (json.loads(line) for line in output.splitlines() if line.startswith("{"))
        assert found["devices"] == 4
        np.testing.assert_allclose(found["first"], expected.diag[:4], rtol=1e-5)
        np.testing.assert_allclose(found["error"], expected.error, rtol=1e-4)
