"""Online accumulators of time correlations."""
