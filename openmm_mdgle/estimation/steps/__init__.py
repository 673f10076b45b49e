"""The landscape and the friction from where each step goes, for runs out of equilibrium."""
