"""The terms of the Mori equation, and the model that can be simulated."""
