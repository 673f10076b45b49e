"""Simulating a model: one scheme, three engines."""
