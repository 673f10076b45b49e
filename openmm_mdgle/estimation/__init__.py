"""From correlations and frames to terms, landscapes and models."""
