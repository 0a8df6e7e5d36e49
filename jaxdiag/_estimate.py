"""Where pickles of format 1 look for `Estimate`."""

from jaxdiag._estimation.result import Estimate

__all__ = ["Estimate"]
