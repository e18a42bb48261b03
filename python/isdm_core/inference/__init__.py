"""Drivers that find the estimates and their uncertainty."""
