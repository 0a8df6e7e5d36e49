"""Ways to estimate a diagonal: one file each, behind the protocol in `method.py`."""
