"""Models: formulas and parameters, compiled to a native problem."""
