"""The Hessian of a loss in a model's outputs."""
