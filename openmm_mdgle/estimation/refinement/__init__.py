"""The fit by simulation: a model's mass and friction are varied until it moves as the data does."""
