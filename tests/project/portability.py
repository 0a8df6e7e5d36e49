"""What a program that is lowered for an accelerator must not hold."""

import re

# On a CPU or a GPU a callback is a custom call. On a TPU it is a transfer to or from the host.
_CALLBACK = re.compile(r"custom_call @\w*callback|stablehlo\.(send|recv)\b")
_DOUBLE = re.compile(r"\bf64\b|xf64>")


def faults(text):
    """The names of the faults in a StableHLO module."""
    names = []
    if _CALLBACK.search(text):
        names.append("host callback")
    if _DOUBLE.search(text):
        names.append("float64")
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    sums = [line for line in products if "contracting_dims = [] x []" not in line]
    if any("HIGHEST, HIGHEST" not in line for line in sums):
        names.append("reduced precision")
    return names
