"""What a method must provide, and four families of methods that provide most of it."""

from jaxdiag._methods.protocol.averaging import Averaging, blocks_until_next_check
from jaxdiag._methods.protocol.blending import Blending
from jaxdiag._methods.protocol.deflating import Deflating
from jaxdiag._methods.protocol.method import Method, Refinement, Request
from jaxdiag._methods.protocol.rounds import Rounds, round_size

__all__ = [
    "Averaging",
    "Blending",
    "Deflating",
    "Method",
    "Refinement",
    "Request",
    "Rounds",
    "blocks_until_next_check",
    "round_size",
]
