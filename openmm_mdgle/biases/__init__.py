"""The known biases under which frames were sampled: restraints, tables and hills."""
