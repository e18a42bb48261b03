"""Figures, the report, and the display in notebooks."""
