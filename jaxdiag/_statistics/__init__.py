"""What is known of an error: moments, pooling, reductions and intervals."""
