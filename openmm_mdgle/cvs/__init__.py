"""Collective variables: their values and gradients."""
