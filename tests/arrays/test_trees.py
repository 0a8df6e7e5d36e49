"""The scale that keeps squares in range, against NumPy."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdiag._arrays import trees


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.floats(2.0**-120, 2.0**120, width=32))
def test_the_unit_scale_is_the_power_of_two_that_frexp_gives(size):
    assert trees.unit_scale(jnp.array([-size, 0.0])) == 2.0 ** -np.frexp(size)[1]
