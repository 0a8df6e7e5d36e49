"""Methods that store their products, and subtract the low-rank part that those reveal."""
