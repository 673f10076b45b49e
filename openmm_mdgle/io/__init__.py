"""Our HDF5 files, and readers for other programs' files."""
