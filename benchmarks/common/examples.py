"""The examples' models and data."""

import pathlib
import sys

sys.path.append(str(pathlib.Path(__file__).parents[2] / "examples"))

import digits
import networks
import panels
import resources

__all__ = ["digits", "networks", "panels", "resources"]
