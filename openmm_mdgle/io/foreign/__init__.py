"""Other programs' files: text is decoded, parsed into a table, and cut into stretches."""
