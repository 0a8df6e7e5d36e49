"""How to name a step of a program to the user: its operation, and the line that it came from."""

import os
import sysconfig
from typing import Any

from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.program import Code

_OUR_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


def operation_name(step: Step) -> str:
    return step.name or step.eqn.primitive.name


def source_line(code: Code, step: Step) -> str:
    """Such as "model.py:12", or "" if no line outside the installed libraries is known."""
    line = ""
    for eqn in (*code.callers.get(step.outputs[0], ()), step.eqn):
        line = _innermost_line(eqn) or line
        # A library's `jit` is traced once, so what lies inside it bears its first caller's line.
        if eqn is not step.eqn and _is_library(_file_of_body(eqn)):
            break
    return line


def _innermost_line(eqn: jaxprs.Equation) -> str:
    traceback: Any = eqn.source_info.traceback
    for frame in getattr(traceback, "frames", ()):
        if not _is_library(frame.file_name):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return ""


def _file_of_body(eqn: jaxprs.Equation) -> str:
    body, _ = jaxprs.unpack(jaxprs.bodies(eqn)[0])
    return getattr(body.debug_info, "func_filename", None) or _OUR_FOLDER


def _is_library(path: str) -> bool:
    is_installed = "site-packages" in path or "dist-packages" in path
    return is_installed or path.startswith((_OUR_FOLDER, sysconfig.get_path("stdlib")))
