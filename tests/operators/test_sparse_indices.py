"""Whatever reads a BCOO's indices finds the matrix that its product has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from jaxdiag._arrays import matrices


def bcoo(data, indices, size=3, dtype=np.int32):
    return BCOO((jnp.array(data, float), jnp.array(indices, dtype)), shape=(size, size))


def narrow_rows():
    """Each of 300 rows is a batch, with a column that fits a byte where the row does not."""
    columns = np.minimum(np.arange(300), 255).reshape(300, 1, 1)
    return bcoo(np.ones((300, 1)), columns, 300, np.uint8)


CASES = {
    "from the end": lambda: (bcoo([5], [[2, -1]]), np.diag([0, 0, 5])),
    "duplicates": lambda: (bcoo([1, 2, 4], [[-3, 0], [0, 0], [-2, -2]]), np.diag([3, 4, 0])),
    "padding": lambda: (
        bcoo([1, 2, 4, 8, 16], [[1, 1], [3, 3], [-4, -4], [2, -4], [0, 3]]),
        np.diag([0, 1, 0]),
    ),
    "batched rows": lambda: (bcoo([[1], [2], [4]], [[[-3]], [[3]], [[-1]]]), np.diag([1, 0, 4])),
    "dense rows": lambda: (bcoo([[1, 2, 4]], [[-1]]), np.outer([0, 0, 1], [1, 2, 4])),
    "narrow": lambda: (bcoo([7], [[-1, -1]], 200, np.int8), np.diag(7 * (np.arange(200) == 199))),
    "narrow batches": lambda: (narrow_rows(), np.eye(300)[np.minimum(np.arange(300), 255)]),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_every_reader_agrees_with_the_product(name):
    matrix, dense = CASES[name]()
    np.testing.assert_array_equal(matrices.on_device(matrix) @ jnp.eye(len(dense)), dense)
    np.testing.assert_array_equal(jax.jit(matrices.diagonal)(matrix), np.diag(dense))
    np.testing.assert_array_equal(matrices.on_host(matrix).toarray(), dense)
    np.testing.assert_array_equal(matrices.pattern(matrix).toarray(), dense != 0)
