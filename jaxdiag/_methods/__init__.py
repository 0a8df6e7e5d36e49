"""The ways to estimate a diagonal, by family, behind the classes in `protocol.py`."""
