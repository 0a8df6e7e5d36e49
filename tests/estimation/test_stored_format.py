"""The fields of an `Estimate`, and checkpoints of them."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from helpers import (
    KEY,
    on_tree,
    random_matrix,
)

import jaxdiag as jd
from jaxdiag._estimation import stored_format

A = random_matrix(12)


def test_estimate_survives_checkpoints(tmp_path):
    like = {"w": jnp.zeros((2, 6))}
    a, b = (jd.diag_with_error(on_tree(A, like), jax.random.key(i), 8, like=like) for i in (0, 1))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "estimate", a)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "estimate", b)
    for restored in (from_orbax, flax.serialization.from_bytes(b, flax.serialization.to_bytes(a))):
        assert restored.bound(0.05) == a.bound(0.05)
        assert jd.merge(restored, b).error == jd.merge(a, b).error


def test_the_stored_layout_does_not_change():
    estimate = jd.diag_with_error(A, KEY, 23)
    assert [f"{name}:{x.dtype}{list(x.shape)}" for name, x in estimate._asdict().items()] == [
        *("diag:float32[12]", "stderr:float32[12]", "error:float32[]", "num_matvecs:int32[]"),
        *("converged:bool[]", "error_dof:float32[]", "variance_dof:float32[]"),
        *("blind_chance:float32[]", "rounding:float32[]", "kind:int32[]", "run_ids:uint32[64]"),
    ]


@pytest.mark.parametrize("kind", [0, 2, 3, 1 + 8 + 32, 1 + 16, 64, 1 + 8 + 16 + 128])
def test_unpacking_and_packing_gives_the_stored_fields_back(kind):
    stored = jd.diag_with_error(A, KEY, 23)._replace(kind=jnp.int32(kind))
    for name, value in stored_format.pack(stored_format.unpack(stored)).items():
        np.testing.assert_allclose(value, getattr(stored, name), rtol=1e-6, err_msg=name)
