"""Covariate layers that change through time."""

from abc import ABC, abstractmethod

from .layers import Layer
from .periods import Periods


class ChangingLayer(ABC):
    """A layer with values for each of some steps in time.

    It also serves as a `Layer` for all that does not depend on time: its finest division, labels, bounds and footprint.
    """

    @abstractmethod
    def during(self, periods: Periods, position: int) -> Layer:
        """Return the layer in one of the periods. It reads nothing until its values are asked for."""
