"""Everything that reads or rewrites a jaxpr, or names a primitive."""
