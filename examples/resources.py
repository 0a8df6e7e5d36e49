"""What a process has used."""

import contextlib
import pathlib
import re
import resource
import sys


def peak_memory_gib() -> float:
    # On Linux, `getrusage` would count the peak of the parent process too.
    with contextlib.suppress(OSError):
        status = pathlib.Path("/proc/self/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 2**20
    # macOS counts bytes, and the others kibibytes.
    unit = 1 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30
