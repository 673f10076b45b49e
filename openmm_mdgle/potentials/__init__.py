"""U(A): one protocol, and the potentials that follow it."""
