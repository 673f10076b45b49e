"""Umbrella sampling that chooses its own windows, and spends its MD where the error is."""
