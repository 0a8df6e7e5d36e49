"""The diagonal of any loss's Hessian: its terms, and the route of each."""
