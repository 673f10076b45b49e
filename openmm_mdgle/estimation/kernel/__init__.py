"""The equilibrium kernel, solved for with no fit."""
