"""`Auto`'s algorithm for an operator with no structure: XNysDiag or XDiag, blended with Hutchinson.

1. Spend half of the budget on the sketch Y = AΩ.
2. Predict from Y which method will be the most accurate (`forecast.py`).
3. Spend the other half on Z = AᴴQ for XDiag, or on more of Y for XNysDiag.
4. Blend that method's samples with Hutchinson's, which Y gives too (`leave_one_out.py`).

If A is not positive semidefinite and its adjoint is of no use, Hutchinson's samples take all the
weight. So no case gives NaN. For the trace, XTrace and XNysTrace take the place of the two methods.
The algorithm is jaxdiag's own.
"""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.sketching import forecast, leave_one_out, xtrace
from jaxdiag._methods.sketching.factorizations import Basis
from jaxdiag._methods.sketching.growing import GrowingSketch
from jaxdiag._methods.sketching.leave_one_out import Average, Samples
from jaxdiag._methods.sketching.sketch import Capacity, Columns, Count, Overlaps, Sketch, Sketcher
from jaxdiag._methods.sketching.xdiag import xdiag_samples
from jaxdiag._methods.sketching.xnysdiag import xnysdiag_samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AdaptiveSketch(GrowingSketch):
    may_be_psd: bool = dataclasses.field(metadata={"static": True})
    # If so, the samples are scalars, and so is the "diagonal" whose sum `trace` takes.
    only_trace: bool = dataclasses.field(metadata={"static": True})

    def capacity(self, m: int) -> Capacity:
        return Capacity(width=m // 2 * 2, rank=m // 2)

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Average]:
        half = m // 2
        omega = sketcher.omega(sketch, sketcher.width)
        if sketcher.sampler.has_adjoint:
            sketch, uses_adjoint = self._grow_by_forecast(sketcher, sketch, omega, half)
            columns = sketcher.columns(sketch, omega, sketch.num_probes, sketcher.width)
            samples, is_valid = self._either_samples(sketcher, sketch, columns, half, uses_adjoint)
        else:
            sketch = sketcher.multiply(sketch, omega, 2 * half)
            columns = sketcher.columns(sketch, omega, 2 * half, sketcher.width)
            samples, is_valid = self._nystrom_samples(columns, columns.with_probes(columns.y))

        if self.only_trace:
            columns = xtrace.with_quadratic_forms(columns)
        return sketch, leave_one_out.average(samples, columns, blend=True, is_valid=is_valid)

    def _grow_by_forecast(
        self, sketcher: Sketcher, sketch: Sketch, omega: Stack, half: Count
    ) -> tuple[Sketch, jax.Array]:
        """Steps 1 to 3. Also says whether the second half went to the adjoint."""
        if isinstance(half, int):
            sketch = sketcher.multiply(sketch, omega, half)
        else:
            # On the way to a tolerance, Y may hold more than half already.
            sketch = sketcher.multiply(sketch, omega, jnp.maximum(half, sketch.num_probes))
        first_half = sketcher.columns(sketch, omega, half, sketcher.split)
        sketch = sketcher.orthonormalize(sketch, first_half, half)

        first_half, basis = jax.lax.stop_gradient((first_half, sketch.basis))
        uses_adjoint = forecast.prefers_adjoint(first_half, basis, half, may_be_psd=self.may_be_psd)
        # Products with the adjoint are of no use to the other methods, so that choice is final.
        uses_adjoint |= sketch.num_adjoint > 0
        return sketcher.multiply_either(sketch, omega, 2 * half, uses_adjoint), uses_adjoint

    def _either_samples(
        self,
        sketcher: Sketcher,
        sketch: Sketch,
        columns: Columns,
        half: Count,
        uses_adjoint: jax.Array,
    ) -> tuple[Samples, jax.Array]:
        """The samples of the method that the products went to, and whether they are valid."""
        # The buffer holds Y and Z side by side, so one matrix product gives both YᴴΩ and ZᴴΩ.
        with_probes = columns.overlaps(columns.y)
        first_half = sketcher.columns(sketch, columns.omega, half, sketcher.split)
        z_with_probes = first_half.in_use(with_probes[sketcher.split :, : sketcher.split])
        overlaps = Overlaps(sketch.basis.r, z_with_probes)

        def by_projection() -> tuple[Samples, jax.Array]:
            z = sketcher.z(sketch)
            samples = self._projection_samples(first_half, sketch.basis, z, overlaps)
            # Both branches must give the same shapes.
            varying = stacks.padded(samples.varying, sketcher.width)
            return samples._replace(varying=varying), jnp.array(True)

        def by_nystrom() -> tuple[Samples, jax.Array]:
            return self._nystrom_samples(columns, columns.in_use(with_probes))

        # If the adjoint proves wrong, its products are dropped. XTrace has AQ in their place.
        if not self.only_trace:
            uses_adjoint &= overlaps.agree
        return jax.lax.cond(uses_adjoint, by_projection, by_nystrom)

    def _projection_samples(
        self, columns: Columns, basis: Basis, z: Stack, overlaps: Overlaps
    ) -> Samples:
        if self.only_trace:
            return xtrace.xtrace_samples(columns, basis, z)
        return xdiag_samples(columns, basis, z, overlaps)

    def _nystrom_samples(self, columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
        if self.only_trace:
            samples, is_psd = xtrace.xnystrace_samples(columns, core)
        else:
            samples, is_psd = xnysdiag_samples(columns, core)
        return samples, is_psd & self.may_be_psd
