"""The infix wrapper of pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiag._arrays.vectors import Vector


def test_formulas_agree_with_numpy_on_each_leaf():
    x = {"a": np.array([1 + 2j, 3], np.complex64), "b": np.array([[2], [4]], np.float32)}
    y = {"a": np.array([2, -1], np.int8), "b": np.array([[1], [5]], np.float32)}

    def formula(x, y):
        return 1 - np.float32(2) * x.conj() / y + (3 / abs(x) - y * 0.5) ** 2 - (1j + -x).real

    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(formula)(Vector(x), Vector(y)).tree
    for name in x:
        np.testing.assert_allclose(result[name], formula(x[name], y[name]), rtol=1e-5)


def test_a_scalar_does_not_widen_a_leaf():
    x = Vector([jnp.ones(2, jnp.bfloat16), jnp.ones(2, jnp.complex64)])
    with jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(lambda x, a: a * x / 3, x, jnp.float32(2))
    assert [leaf.dtype for leaf in result.tree] == [jnp.bfloat16, jnp.complex64]


def test_a_stack_times_a_matrix_combines_its_columns():
    columns, matrix = np.arange(6.0).reshape(2, 3), np.array([[1.0], [-2.0]])
    (result,) = (Vector([jnp.asarray(columns)]) @ jnp.asarray(matrix)).tree
    np.testing.assert_allclose(result.T, columns.T @ matrix)


def test_the_program_and_the_sharding_are_those_of_plain_maps():
    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))
    split = jax.NamedSharding(mesh, jax.P("x"))
    tree = {"w": jax.ShapeDtypeStruct((8,), jnp.float32, sharding=split)}
    arguments = tree, tree, jax.ShapeDtypeStruct((), jnp.float32)
    infix = jax.make_jaxpr(lambda y, q, a: (Vector(y) - a * Vector(q)).tree)(*arguments)
    plain = jax.make_jaxpr(lambda y, q, a: {"w": y["w"] - q["w"] * a})(*arguments)
    assert str(infix) == str(plain)
    assert infix.out_avals[0].sharding.spec == jax.P("x")


def test_a_bare_array_is_refused():
    with pytest.raises(TypeError, match="Wrap it in Vector"):
        Vector(jnp.ones(2)) + jnp.ones(2)
