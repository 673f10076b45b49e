"""The one door for data: a path, a Series or a list becomes stretches and correlations."""
