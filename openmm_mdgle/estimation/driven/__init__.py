"""The terms of the driven equation, and their embedding."""
