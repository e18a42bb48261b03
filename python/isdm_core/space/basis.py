"""Where a field's values lie, and how its value anywhere else follows from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from .divisions import Division
from .quadrature import Cut

MOST_VERTICES = 5_000_000
ROUNDING_GAP = 1e-6
"""A node that lies less than this many spacings beyond a field is there only by rounding."""


@dataclass(frozen=True)
class Located:
    """For each node, the vertices whose values it mixes, and the share of each."""

    index: Ints
    share: Floats
    gap: Floats
    """A node lies this many spacings beyond the field. It then has the nearest vertex's value."""


class Basis(Protocol):
    """A lattice's cells or a mesh's vertices. Both are called vertices here."""

    corners: ClassVar[int]
    """A node mixes the values of this many vertices."""

    @property
    def division(self) -> Division: ...

    @property
    def areas(self) -> Floats:
        """Give the area that each vertex stands for."""

    @property
    def spacing(self) -> float:
        """Give the typical distance between vertices."""

    def describe(self, units: str) -> str: ...

    def covering(self, cuts: Iterable[Cut]) -> "Basis":
        """Return the basis, with more vertices if it can grow to reach these nodes."""

    def locate(self, nodes: Cut) -> Located: ...

    def ceiling(self, values: Floats) -> Floats:
        """Return values whose mix at any node is at least the field's greatest within that node."""


def require_few_vertices(estimate: float, argument: str, value: float, units: str) -> None:
    if not estimate <= MOST_VERTICES:
        raise InputError(
            f"{argument}={value:g} gives the field about {estimate:.1e} values, and the limit is "
            f"{MOST_VERTICES:.0e}. It is in {units}; use a larger one."
        )


def constant_within(cell: Ints, gap: Floats, nodes: Cut) -> Located:
    """Locate nodes on a field that is constant within cells, given each patch's cell and gap."""
    return Located(cell[nodes.patch, None], np.ones((len(nodes.patch), 1)), gap[nodes.patch])
