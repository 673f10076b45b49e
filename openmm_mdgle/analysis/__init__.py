"""Validation, first-passage times, plots and the report."""
