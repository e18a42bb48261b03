"""Surveys, one type to a file."""
