"""Records a release: its public signatures, and small stored values in every format.

Run it with that release installed: `python tests/released/record.py tests/released/format_N`.
"""

import inspect
import json
import pathlib
import pickle
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jaxdiag as jd

MATRIX = (np.cos(np.arange(144.0) ** 2).reshape(12, 12) + 4 * np.eye(12)).astype(np.float32)
PARAMS = {"b": np.float32(-1), "w": np.array([1, 2], np.float32)}
DESIGN = MATRIX[:, :6]


def with_error(matrix, m, method, **options):
    return lambda key: jd.diag_with_error(matrix(), key, m, method=method, **options)


def plain():
    return MATRIX


def gram():
    return jd.operators.from_factor(MATRIX)


# One for each value of `kind`, from a key. Format 1 has the first four.
ESTIMATES = {
    "mean": with_error(plain, 10, jd.Hutchinson()),
    "unbiased": with_error(plain, 10, jd.XDiag()),
    "exact": with_error(plain, 12, jd.XDiag()),
    "biased": with_error(plain, 14, jd.MedianOfMeans(0.5)),
    "colors": with_error(plain, 10, jd.Probing()),
    "nonnegative": with_error(gram, 10, jd.RowNorms()),
    "nonnegative colors": with_error(gram, 10, jd.RowNorms(np.arange(12) % 2)),
    "reduced": with_error(plain, 10, jd.Hutchinson(), reduce=lambda d: d.reshape(3, 4).sum(1)),
    "blend": with_error(lambda: jd.operators.inverse(MATRIX @ MATRIX.T, psd=True), 10, jd.Auto()),
    "leverages": lambda key: jd.leverage(DESIGN, key, 4),
    "exact leverages": lambda key: jd.leverage(DESIGN, key, 6),
}
OPTIMIZERS = {
    "adahessian": jd.optim.adahessian(0.1, key=0),
    "sophia": jd.optim.sophia(0.1, key=0, update_interval=2),
    "esgd": jd.optim.esgd(0.1, key=0, update_interval=4),
    "scale_by_hessian_diag": jd.optim.scale_by_hessian_diag(key=0),
    "scale_by_sophia": jd.optim.scale_by_sophia(key=0, update_interval=2),
    "lbfgs": jd.optim.lbfgs(key=0),
    "hessian_diag_estimator": jd.optim.hessian_diag_estimator(key=0),
}


def estimate(name, seed):
    return ESTIMATES[name](jax.random.key(seed))


def loss(params):
    # Its Hessian is diagonal, so signs give the same step whatever their bits.
    return jnp.sum(params["w"] ** 4) + 3 * params["b"] ** 2


def step(name, state):
    value, grad = jax.value_and_grad(loss)(PARAMS)
    return OPTIMIZERS[name].update(grad, state, PARAMS, value=value, grad=grad, value_fn=loss)


def public_callables():
    found = {"Estimate.bound": jd.Estimate.bound, "Estimate.interval": jd.Estimate.interval}
    for module in (jd, jd.bounds, jd.losses, jd.operators, jd.optim):
        prefix = module.__name__.removeprefix("jaxdiag").lstrip(".")
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                found[f"{prefix}.{name}".lstrip(".")] = value
    return found


def describe(fn):
    """Each parameter's name, kind and default. A method object stands as its class's name."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value).partition("(")[0]

    parameters = inspect.signature(fn).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in parameters]


def main(folder):
    stored = {name: estimate(name, 0) for name in ESTIMATES}
    expected = {name: float(stored[name].bound(0.05)) for name in ESTIMATES}
    for name, optimizer in OPTIMIZERS.items():
        stored[name] = optimizer.init(PARAMS)
        for _ in range(3):
            _, stored[name] = step(name, stored[name])
        updates, _ = step(name, stored[name])
        expected[name] = [float(optax.tree.norm(leaf)) for leaf in jax.tree.leaves(updates)]

    folder.mkdir()
    (folder / "values.pickle").write_bytes(pickle.dumps(stored))
    (folder / "values.msgpack").write_bytes(flax.serialization.to_bytes(stored))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve() / "values.orbax", stored)
    # Orbax notes the absolute path in this marker, but only looks for its presence.
    marker = folder / "values.orbax" / "commit_success.txt"
    marker.write_text("Checkpoint commit was successful to values.orbax")
    leaves = {name: [x.tolist() for x in jax.tree.leaves(stored[name])] for name in stored}
    signatures = {name: describe(fn) for name, fn in public_callables().items()}
    intervals = {name: [x.tolist() for x in stored[name].interval(0.05)] for name in ESTIMATES}
    files = {"leaves": leaves, "next": expected, "signatures": signatures, "intervals": intervals}
    for name, content in files.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
