"""Files: tables, rasters and model files."""
