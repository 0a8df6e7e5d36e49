"""Trains a small network on the digits, and estimates the diagonal of its loss's Hessian."""

import argparse

import digits
import jax
import optax
from error_table import print_errors

import jaxdiag as jd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=32, help="hidden units")
    parser.add_argument("--budgets", type=int, nargs="+", default=[16, 64, 256])
    options = parser.parse_args()

    x, y = digits.load()
    params = digits.train(digits.init(jax.random.key(0), (64, options.width, 10)), x, y, 200)
    accuracy = (digits.logits(params, x).argmax(1) == y).mean()
    print(f"{optax.tree.size(params)} parameters, training accuracy {accuracy:.1%}")

    hessian = jd.operators.hessian(digits.loss, params, x, y)

    # The prediction needs ‖H‖_F², which is the trace of H².
    squared = jd.diag_exact(lambda v: hessian(hessian(v)), like=params)
    frobenius_squared = float(optax.tree.sum(squared))
    print_errors(hessian, jd.diag_exact(hessian), frobenius_squared, options.budgets)


if __name__ == "__main__":
    main()
