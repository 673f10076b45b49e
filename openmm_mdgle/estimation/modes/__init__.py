"""The modes of a kernel: their parameters, their curves, and the search for them."""
