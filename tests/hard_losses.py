"""Losses whose Hessian diagonal must be exact, each as `(loss, params)`, by what makes it hard."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental import sparse
from jax.nn import relu, softplus

RNG = np.random.default_rng(1)


def normal(*shape):
    return jnp.asarray(0.5 * RNG.normal(size=shape), jnp.float32)


def integers(high, *shape):
    return jnp.asarray(RNG.integers(high, size=shape))


X, Y, W = normal(12, 7), normal(12), normal(7)
LABELS, KEEP = integers(3, 12), np.arange(12) % 3 != 1
NETWORK = {"a": normal(7, 5), "b": normal(5), "c": normal(5, 3)}
C = normal(12, 7) + 1j * normal(12, 7)


def logits(p, x=X, activation=relu):
    return activation(x @ p["a"] + p["b"]) @ p["c"]


def cross_entropy(z, labels=LABELS):
    return optax.softmax_cross_entropy_with_integer_labels(z, labels).mean()


def logistic(z):
    return optax.sigmoid_binary_cross_entropy(z, Y > 0).sum()


def with_rule(fn, rule):
    custom = jax.custom_jvp(fn)
    custom.defjvp(lambda primals, tangents: rule(*primals, *tangents))
    return custom


reversed_gradient = with_rule(lambda x: x, lambda x, t: (x, -t))
straight_through = with_rule(lambda x: jnp.round(x), lambda x, t: (jnp.round(x), t))
# Its rule calls a function with the same value, and another rule.
doubled = with_rule(lambda x: x, lambda x, t: (reversed_gradient(x), 2 * t))


@jax.custom_jvp
def weighted_exp(z, weights):
    return weights * jnp.exp(z)


def refuse_tangent_in_weights(primals, tangents):
    if not isinstance(tangents[1], SymbolicZero):
        raise TypeError("The weights are data.")
    value = weighted_exp(*primals)
    return value, value * tangents[0]


weighted_exp.defjvp(refuse_tangent_in_weights, symbolic_zeros=True)

UNTAME = {
    "a reversed gradient of the weights": (
        lambda w: jnp.sum((X @ reversed_gradient(w) - Y) ** 2),
        W,
    ),
    "rounded weights": (lambda w: jnp.sum(jnp.cosh(X @ (straight_through(3 * w) * w))), W),
    "a reversed gradient in a network": (
        lambda p: cross_entropy(logits(p, X, lambda h: reversed_gradient(relu(h)))),
        NETWORK,
    ),
    "a rule that calls another": (lambda p: cross_entropy(logits(p, X, doubled)), NETWORK),
    "a reversed gradient below a scalar": (
        lambda w: jnp.sqrt(jnp.mean(reversed_gradient(X @ w - Y) ** 2)),
        W,
    ),
    "a complex term": (lambda w: jnp.sum(C[0] * jnp.exp(1j * w)).real + jnp.sum(w**2), W),
    "a complex sum over examples": (lambda w: jnp.sum(C[:, 0] * jnp.exp(1j * (X @ w))).imag, W),
    "a complex scalar": (lambda w: abs(jnp.exp(1j * w[:4]).sum()) ** 2, W),
    "phase retrieval": (lambda w: jnp.sum((abs(C @ w) ** 2 - 1) ** 2), W),
    "a teacher": (lambda p: jnp.sum((p[0][:5] - lax.stop_gradient(p[1])) ** 2), (W, normal(5))),
    "a teacher network": (
        lambda p: jnp.sum((logits(p[0]) - lax.stop_gradient(logits(p[1]))) ** 2),
        (NETWORK, jax.tree.map(jnp.flip, NETWORK)),
    ),
    "a pruning mask": (lambda p: jnp.sum(jnp.where(p[1] > 0, p[0][:5], 0) ** 4), (W, normal(5))),
    "a mask on a layer": (lambda p: logistic(X @ (p[0] * (p[1] > 0))), (W, normal(7))),
    "a rule that refuses its data": (lambda w: weighted_exp(X @ w, Y).sum(), W),
    "that rule on lookups": (lambda w: weighted_exp(w[LABELS], Y).sum(), W),
    "narrow indices": (
        lambda t: logistic(jnp.take(t, integers_below_256, 0, mode="clip").sum(1) @ W[:2]),
        normal(259, 2),
    ),
}
integers_below_256 = np.array([[3, 200, 7], [255, 255, 9]] * 6, np.uint8)

# A design with repeated entries, and with a row that has none.
ROWS, COLUMNS, VALUES = jnp.sort(integers(11, 40)), integers(7, 40), normal(40)
REPEATING = sparse.BCOO((VALUES, jnp.stack([ROWS, COLUMNS], 1)), shape=(12, 7))
DESIGN = sparse.BCOO.fromdense(REPEATING.todense())
BY_ROWS = sparse.BCSR.from_bcoo(DESIGN)
BATCHED = sparse.BCOO.fromdense(DESIGN.todense(), n_batch=1)
# Some edges are loops, and some are repeated.
I, J = integers(9, 30), integers(9, 30)  # noqa: E741
Q = normal(9, 9)
SPARSE_Q = sparse.BCOO((normal(30), jnp.stack([I, J], 1)), shape=(9, 9))


def segment_sums(w):
    return jax.ops.segment_sum(VALUES[:, None] * w[COLUMNS], ROWS, 12)


def quantized(h):
    scale = lax.stop_gradient(jnp.abs(h).max()) / 7
    return h + lax.stop_gradient(jnp.round(h / scale) * scale - h)


def scaled_in_a_scan(p):
    def layer(h, w):
        return relu(h @ w) / lax.stop_gradient(jnp.abs(h).max()), None

    return cross_entropy(lax.scan(layer, X[:, :3], p)[0])


SPELLINGS = {
    "BCOO": (lambda w: logistic(DESIGN @ w), W),
    "BCOO with repeats": (lambda p: logistic(REPEATING @ p[0] + X @ p[1] + p[2]), (W, -W, 0.1)),
    "BCOO, transposed": (lambda w: logistic(jnp.exp(w) @ DESIGN.T), W),
    "BCOO by rows": (lambda w: logistic(BATCHED @ w), W),
    "BCSR": (lambda w: jnp.sum(jnp.exp(BY_ROWS @ w)), W),
    "segment_sum": (lambda w: logistic(jax.ops.segment_sum(VALUES * w[COLUMNS], ROWS, 12)), W),
    "scatter": (lambda v: logistic(Y.at[ROWS].add(VALUES * v[1:][COLUMNS]) * v[0]), normal(8)),
    "a sparse softmax regression": (lambda w: cross_entropy(REPEATING @ w), normal(7, 3)),
    "a sparse first layer": (lambda p: cross_entropy(logits(p, REPEATING)), NETWORK),
    "a first layer by segments": (
        lambda p: cross_entropy(relu(segment_sums(p["a"])) @ p["c"]),
        NETWORK,
    ),
    "a sparse design and a mask": (lambda w: softplus((DESIGN @ w)[KEEP]).sum(), W),
    "second differences": (lambda w: 50 * jnp.sum(jnp.diff(w, 2) ** 2), normal(30)),
    "ninth differences": (lambda w: jnp.sum(jnp.cos(jnp.diff(w, 9) / 99)), normal(30)),
    "differences along an axis": (
        lambda w: optax.huber_loss(jnp.diff(w, axis=1)).sum() + jnp.sum(jnp.diff(w, 3, 0) ** 4),
        normal(6, 8),
    ),
    "total variation": (
        lambda w: jnp.sqrt(1 + (w - jnp.roll(w, 1, 0)) ** 2 + (w - jnp.roll(w, 1, 1)) ** 2).sum(),
        normal(6, 8),
    ),
    "reflected edges": (
        lambda w: jnp.cosh(jnp.diff(jnp.pad(jnp.sin(w), 1, "reflect"), 2, 0)).sum(),
        normal(6, 8),
    ),
    "Rosenbrock": (lambda w: jnp.sum(9 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[1:]) ** 2), normal(9)),
    "a convolution": (lambda w: jnp.cosh(jnp.convolve(w, W[:5], "same")).sum(), normal(30)),
    "edges": (lambda w: jnp.sum(VALUES[:30] * jnp.log1p((w[I] - w[J]) ** 2)), normal(9)),
    "springs": (lambda x: jnp.sqrt(1 + jnp.sum((x[I] - x[J]) ** 2, 1)).sum(), normal(9, 2)),
    "springs in six dimensions": (
        lambda x: jnp.sqrt(1 + jnp.sum((x[I] - x[J]) ** 2, 1)).sum(),
        normal(9, 6),
    ),
    "a quadratic form": (lambda w: w @ Q @ w, normal(9)),
    "a scaled quadratic form": (
        lambda p: jnp.exp(p[1]) * jnp.dot(p[0] - p[2], Q @ (p[0] - p[2])),
        (normal(9), 0.3, 0.1),
    ),
    "a sparse quadratic form": (lambda w: jnp.sin(w) @ (SPARSE_Q @ w), normal(9)),
    "a quadratic form in columns": (lambda w: jnp.einsum("ic,ij,jc->", w, Q, w), normal(9, 2)),
    "a mask that selects": (lambda p: cross_entropy(logits(p)[KEEP], LABELS[KEEP]), NETWORK),
    "indices that select": (lambda p: cross_entropy(logits(p)[I], LABELS[I]), NETWORK),
    "a slice that selects": (lambda p: cross_entropy(logits(p)[1::2], LABELS[1::2]), NETWORK),
    "half of a batch": (lambda p: cross_entropy(jnp.split(logits(p), 2)[1], LABELS[6:]), NETWORK),
    "a mask on merged tokens": (
        lambda p: cross_entropy(logits(p, X.reshape(3, 4, 7)).reshape(12, 3)[KEEP], LABELS[KEEP]),
        NETWORK,
    ),
    "a subtracted maximum": (
        lambda p: cross_entropy((z := logits(p)) - lax.stop_gradient(z.max())),
        NETWORK,
    ),
    "a quantization scale": (
        lambda p: cross_entropy(logits(p, X, lambda h: quantized(relu(h)))),
        NETWORK,
    ),
    "a scale in a scan": (scaled_in_a_scan, normal(2, 3, 3) + 0.3),
}


def in_chunks(loss_of_chunk, wrap=jax.checkpoint):
    def loss(p):
        add = wrap(lambda total, x: (total + loss_of_chunk(p, x), None))
        return lax.scan(add, 0.0, X.reshape(3, 4, 7))[0] / 12

    return loss


CHUNKED = {
    "a regression": (in_chunks(lambda w, x: softplus(jnp.cos(x @ X.T) @ w).sum()), Y),
    "a network": (in_chunks(lambda p, x: cross_entropy(logits(p, x), LABELS[:4])), NETWORK),
    "lax.map": (
        lambda w: lax.map(lambda x: jnp.exp(x @ jnp.sin(w)).sum(), X.reshape(3, 4, 7)) @ Y[:3],
        W,
    ),
    "weights for each chunk": (
        lambda w: lax.map(lambda a: jnp.exp(a[0] @ a[1]).sum(), (X.reshape(3, 4, 7), w)).sum(),
        normal(3, 7),
    ),
    "fori_loop": (
        lambda w: lax.fori_loop(
            0, 3, lambda i, t: t - jnp.sin(lax.dynamic_slice_in_dim(X, 4 * i, 4) @ w).sum(), 0.0
        ),
        W,
    ),
}
