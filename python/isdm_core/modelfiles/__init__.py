"""Model files: reading them, trying their arguments, and writing the results that they ask for."""
