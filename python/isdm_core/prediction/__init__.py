"""What follows from a posterior and a predictor: totals, maps, curves, occupancy and simulated data."""
