"""What earlier releases stored still opens, and calls written for them still bind."""

import functools
import json
import pathlib
import pickle

import flax.serialization
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from released import record

import jaxdiag as jd

FORMATS = sorted(pathlib.Path(__file__).parent.glob("format_*"))
every_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
every_serializer = pytest.mark.parametrize("serializer", ["pickle", "msgpack", "orbax"])


def recorded(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


new_estimate = functools.cache(record.estimate)


@functools.cache
def fresh(folder):
    """Values of today's types, for a serializer to restore into."""

    def make(name):
        if name in record.OPTIMIZERS:
            return record.OPTIMIZERS[name].init(record.PARAMS)
        return new_estimate("reduced" if name == "reduced" else "mean", 1)

    return {name: make(name) for name in recorded(folder, "leaves")}


@functools.cache
def restored(folder, serializer):
    path = folder / f"values.{serializer}"
    if serializer == "pickle":
        return pickle.loads(path.read_bytes())
    if serializer == "msgpack":
        return flax.serialization.from_bytes(fresh(folder), path.read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path.resolve(), fresh(folder))


def test_every_format_is_kept():
    assert [folder.name for folder in FORMATS] == [f"format_{k}" for k in (1, 2, 3, 4)]


@every_format
@every_serializer
def test_values_open_whole(folder, serializer):
    values = restored(folder, serializer)
    assert jax.tree.structure(values) == jax.tree.structure(fresh(folder))
    for name, leaves in recorded(folder, "leaves").items():
        assert [leaf.tolist() for leaf in jax.tree.leaves(values[name])] == leaves


@pytest.mark.slow_after_first
@every_format
@every_serializer
def test_estimates_bound_and_merge(folder, serializer):
    values, new = restored(folder, serializer), new_estimate("mean", 1)
    for name in values.keys() & record.ESTIMATES.keys():
        np.testing.assert_allclose(values[name].bound(0.05), recorded(folder, "next")[name], 1e-5)
    for name in ("mean", "unbiased"):
        merged = jd.merge(values[name], new)
        assert merged.converged and merged.num_matvecs == 20
        np.testing.assert_allclose(merged.diag, (values[name].diag + new.diag) / 2, 1e-5)
    np.testing.assert_allclose(jd.merge(values["exact"], new).diag, np.diag(record.MATRIX), 1e-6)
    with pytest.raises(ValueError, match="MedianOfMeans"):
        jd.merge(values["biased"], new)
    with pytest.raises(ValueError, match="shares a key"):
        jd.merge(values["mean"], new_estimate("mean", 0))


@every_serializer
@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
def test_intervals_stay_as_they_were(folder, serializer):
    for name, ends in recorded(folder, "intervals").items():
        np.testing.assert_allclose(restored(folder, serializer)[name].interval(0.05), ends, 1e-4)


@pytest.mark.slow
@every_serializer
@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["colors", "nonnegative", "reduced", "leverages"])
def test_the_kinds_of_format_2_merge_with_todays(name, folder, serializer):
    old, new = restored(folder, serializer)[name], new_estimate(name, 1)
    merged = jd.merge(old, new)
    assert merged.converged and merged.kind == old.kind
    np.testing.assert_allclose(merged.diag, (old.diag + new.diag) / 2, 1e-5)


@pytest.mark.slow_after_first
@every_serializer
@pytest.mark.parametrize(
    ("folder", "name"),
    [(x, name) for x in FORMATS for name in record.OPTIMIZERS if name in recorded(x, "next")],
)
def test_optimizers_resume(folder, serializer, name):
    updates, _ = record.step(name, restored(folder, serializer)[name])
    sizes = [optax.tree.norm(leaf) for leaf in jax.tree.leaves(updates)]
    np.testing.assert_allclose(sizes, recorded(folder, "next")[name], 1e-5)


@every_format
def test_every_old_call_binds(folder):
    for name, signature in recorded(folder, "signatures").items():
        old = [parameter.split() for parameter in signature]
        new = [parameter.split() for parameter in record.describe(record.public_callables()[name])]
        today = {parameter: (kind, default) for parameter, kind, default in new}
        for position, (parameter, kind, default) in enumerate(old):
            assert today[parameter][0] == kind, (name, parameter)
            assert default in ("required", today[parameter][1]), (name, parameter)
            assert kind == "KEYWORD_ONLY" or new[position][0] == parameter, (name, parameter)
        required = {parameter for parameter, _, default in new if default == "required"}
        assert required <= {parameter for parameter, _, _ in old}, name
