"""Families of JAX's primitives, under the names that `jaxprs.name_of` gives them.

A primitive that is in no family takes the general route. `tests/tracing/test_jax_versions.py`
checks that every name here, and in the other tables of primitives, is one that JAX has.
"""

# These keep every entry and its value, and change only the shape or the order of the axes.
RESHAPES = frozenset({"reshape", "squeeze", "transpose", "broadcast_in_dim"})
# These take a block of an array.
CUTS = frozenset({"slice", "dynamic_slice", "split", "unstack"})
# These move entries about, and change none.
REARRANGEMENTS = RESHAPES | CUTS | {"rev", "concatenate", "stack", "pad"}
# These change only a value's dtype, name or placement.
COPIES = frozenset(
    {"convert_element_type", "copy", "name", "pvary", "sharding_constraint", "reshard"}
)
# These act entry by entry, and are linear over the real numbers in all of their inputs together.
ENTRYWISE_LINEAR = COPIES | {"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex"}
# These compute each entry from the entries of their inputs at the same place.
ENTRYWISE = ENTRYWISE_LINEAR | {
    *("mul", "div", "abs", "max", "min", "rem", "clamp", "sign"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
    *("tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma"),
    *("polygamma", "igamma", "igammac", "zeta", "bessel_i0e", "bessel_i1e", "floor", "ceil"),
    *("round", "is_finite", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not"),
    *("select_n", "stop_gradient", "reduce_precision", "one_minus_square", "fma", "fmuladd"),
    *("log2", "log2p1", "exp2m1", "sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi"),
    *("atan2pi", "nextafter", "eq_to", "le_to", "lt_to", "regularized_incomplete_beta"),
    *("igamma_grad_a", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
}
# Dense products, which are linear in each of their two inputs.
PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})
# Products of a stored sparse matrix with a dense array, which is their last input.
SPARSE_PRODUCTS = frozenset({"bcoo_dot_general", "bcsr_dot_general"})
# These run their one body once, on their inputs. `name_of` gives each one name in every version.
CALLS = frozenset({"jit", "closed_call", "checkpoint"})
# These run their body in place of a rule, until they are differentiated.
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
