"""Exact curvature where each value depends on few parameters, from Jacobians that are kept sparse.

The Hessian is a sum over the program's nonlinear steps. For an entrywise step y = f(a, b, …), whose
inputs have the Jacobians A, B, … and whose output has the adjoint ȳ, the diagonal gains

    (A ⊙ B)ᵀ (ȳ ⊙ ∂²f/∂a∂b)

for each pair of inputs. That covers sparse designs, differences, penalties on a graph's edges and
quadratic forms, at the cost of a few gradients. The indices need not be known while tracing.

    moves.py        the steps that only move entries, as functions on arrays of any dtype
    jacobians.py    a sparse Jacobian, and its algebra
    diagonal.py     the sum above
    forward.py      the Jacobian of each primitive's output, from those of its inputs
    designs.py      a sparse first layer, below a model that is read as a sum over examples
"""
