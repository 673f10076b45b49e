"""Recording CVs from live OpenMM runs."""
