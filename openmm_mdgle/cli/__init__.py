"""The ``mdgle`` command: thin commands over the public functions."""
