"""A whole training step with `jd.optim.sophia`, beside optax's Sophia and AdamW."""

from collections.abc import Callable
from typing import Any

import jax
import optax
import timing
from models import digits, networks

import jaxdiag as jd

BATCH = 128
CALLS = 20


def timed_step(model: Any, optimizer: Any, steps_before: int) -> Callable[[], Any]:
    """The step that follows `steps_before` others, repeated from the same state."""
    loss, optimizer = networks.loss_of(model), optax.with_extra_args_support(optimizer)

    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        grads = jax.grad(loss)(params, x, y)
        updates, state = optimizer.update(grads, state, params, obj_fn=lambda p: loss(p, x, y))
        return optax.apply_updates(params, updates), state

    x, y = (array[:BATCH] for array in digits.load())
    params = model.init(jax.random.key(0), x)
    state = optimizer.init(params)
    compiled = jax.jit(step).lower(params, state, x, y).compile()
    for _ in range(steps_before):
        params, state = compiled(params, state, x, y)
    return lambda: [jax.block_until_ready(compiled(params, state, x, y)) for _ in range(CALLS)]


def main() -> None:
    timing.print_header(
        "model", "refresh", "optax's", "faster by", "other step", "AdamW's", "over AdamW"
    )
    ours, theirs = jd.optim.sophia(1e-3, key=0), optax.contrib.sophia(1e-3)
    for name, model in networks.MODELS.items():
        rivals = {
            "refresh": timed_step(model, ours, 10),
            "optax": timed_step(model, theirs, 10),
            "other": timed_step(model, ours, 11),
            "adamw": timed_step(model, optax.adamw(1e-3), 11),
        }
        refresh, peer, other, adamw = (t / CALLS for t in timing.race(rivals, 15).values())
        cells = [timing.ms(refresh), timing.ms(peer), f"{peer / refresh:.2f}×"]
        timing.print_row([name, *cells, timing.ms(other), timing.ms(adamw), f"{other / adamw:.2f}"])


if __name__ == "__main__":
    main()
