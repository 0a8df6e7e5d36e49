"""S_RR: a positive definite S without the rows and columns of a block B.

A leaf that lies wholly in B is left out of the solvers' vectors. So the solves take no product with
the fixed effects' design, which can cost more than all of the random effects do.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import cholesky, krylov, multishift_cg
from jaxdiag._solvers.krylov import Plan
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing import staging, zeros
from jaxdiag._tracing.program import Program, pruned, trace
from jaxdiag._tracing.xla import lookups


class LargeLeaves:
    """S between the leaves that are not wholly in B. Their vectors have None for the others."""

    def __init__(self, S: Program, small_leaves: Collection[int]) -> None:
        (self.whole_like,) = S.argument_specs
        self._small_leaves = small_leaves

        def product(v: PyTree) -> PyTree:
            return self.take(zeros.run(S, self.embed(v), small_leaves, lookups.bind))

        like = self.take(self.whole_like)
        # What does not depend on the vector is computed here, outside the solvers' loops.
        self.product = trace(staging.stage(pruned(trace(product, like))), like)

    def take(self, whole: PyTree) -> PyTree:
        leaves, treedef = trees.flatten(whole)
        for number in self._small_leaves:
            leaves[number] = None
        return treedef.unflatten(leaves)

    def embed(self, part: PyTree) -> PyTree:
        """A whole vector, with zeros in the small leaves."""
        specs, treedef = trees.flatten(self.whole_like)
        leaves = treedef.flatten_up_to(part)
        for number in self._small_leaves:
            leaves[number] = trees.zeros(specs[number])
        return treedef.unflatten(leaves)


class Restriction:
    """Products and solves with S_RR. They take and give whole vectors, of which only R counts."""

    def __init__(self, large: LargeLeaves, numbers: jax.Array) -> None:
        """`numbers` are those of the entries in B."""
        like = large.whole_like
        mask = jnp.ones(trees.size(like), trees.common_dtype(like)).at[numbers].set(0)
        # One on R, and zero on B.
        self.mask = Vector(cholesky.shaped(mask, like))
        self._large = large
        rest = Vector(large.take(self.mask.tree))

        def with_identity_on_block(vector: PyTree) -> PyTree:
            v = Vector(vector)
            return (rest * Vector(large.product((rest * v).tree)) + (1 - rest) * v).tree

        self._matrix = trace(with_identity_on_block, *large.product.argument_specs)

    def product(self, v: PyTree) -> PyTree:
        return self._large.embed(self._matrix(self._large.take(v)))

    def solve(self, plan: Plan, b: PyTree) -> PyTree:
        """S_RR⁻¹ b_R on R, and zero on B."""
        b_R = self._large.take((self.mask * Vector(b)).tree)
        return self._large.embed(krylov.hermitian_solve(plan, self._matrix, b_R))

    def root_pair(self, plan: Plan, g: PyTree) -> RootPair:
        large = self._large
        root, solution, is_valid = multishift_cg.root_pair(plan, self._matrix, large.take(g))
        return RootPair(large.embed(root), large.embed(solution), is_valid)
