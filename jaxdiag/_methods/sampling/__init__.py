"""Methods that average independent samples, and store no product."""
