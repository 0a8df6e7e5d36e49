"""The ways to find a term's curvature. `routing.py` chooses among them."""
