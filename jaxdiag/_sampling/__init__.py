"""What methods are built from: probes, colours, the chunked loop, moments and sketches."""
