"""Space: the region, its layers, and the supports that surveys cover."""
