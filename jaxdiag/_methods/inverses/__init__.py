"""Variances from a precision Q: the diagonal of J Q⁻¹ Jᴴ, by working on Q itself."""
