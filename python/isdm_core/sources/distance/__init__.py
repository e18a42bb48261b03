"""Distance sampling on lines and points (Hefley et al. 2020; Mohankumar et al. 2023)."""

from .source import DistanceSampling

__all__ = ["DistanceSampling"]
