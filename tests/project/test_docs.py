"""The code blocks of the README and the docs run, and the package is as they describe it."""

import doctest
import importlib.resources
import inspect
import os
import pathlib
import re
import subprocess
import sys

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxdiag as jd

pytestmark = pytest.mark.slow
ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture
def same_cache_afterwards():
    folder = jax.config.jax_compilation_cache_dir
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch, same_cache_afterwards):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    # CI runs the README's two shell commands itself.
    others = [language for language, _ in blocks if language != "pycon"]
    assert others == (["sh"] if page.name == "README.md" else [])
    session = "\n".join(code for language, code in blocks if language == "pycon")
    test = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
    with jax.numpy_rank_promotion("allow"):
        assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


@pytest.mark.parametrize("module", [jd, jd.bounds, jd.losses, jd.operators, jd.optim])
def test_every_public_name_is_documented(module):
    listed = re.findall(r"::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    for name in module.__all__:
        if not inspect.ismodule(value := getattr(module, name)):
            assert {module.__name__, f"{module.__name__}.{name}"} & set(listed), name
            assert ">>> " in value.__doc__, name


def test_importing_starts_no_backend_and_needs_no_extra():
    extras = {"tqdm", "flax", "equinox", "lineax", "matfree", "sklearn", "matplotlib", "orbax"}
    # JAX refuses to change the number of devices once a backend has started.
    code = (
        "import sys, jax, jaxdiag; jax.config.update('jax_num_cpu_devices', 3); print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    )
    assert extras.isdisjoint(modules.stdout.split())
    assert importlib.resources.files(jd).joinpath("py.typed").is_file()


def test_the_next_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    (setting,) = re.findall(r">>> (.*cache_dir.*)", (ROOT / "docs" / "index.md").read_text("utf-8"))
    code = (
        f"import jax, numpy as np, jaxdiag as jd; {setting}\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "jd.hessian_diag(lambda w, x: jax.nn.softplus(x @ w).sum())(np.ones(99), np.ones((5, 99)))"
    )
    options = {"cwd": tmp_path, "check": True, "capture_output": True, "text": True}
    environment = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=environment, **options).stdout
        for _ in range(2)
    )
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second
