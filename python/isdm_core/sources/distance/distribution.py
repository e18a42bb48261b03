"""How a model says that distances should be distributed, given the number seen on each transect."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ..draw import Draw
from .simulation import DistanceModel, detection_probability, misjudgement

_POSITIONS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class DistanceDistribution:
    """The distribution of a survey's recorded distances, for tests of fit and for plots."""

    design: DistanceModel
    edges: Floats
    in_slices: Callable[[Draw, Ints], Floats]
    """This returns the expected sightings in each slice of some transects, allowing for habitat across the strip."""

    @property
    def distances(self) -> Floats | None:
        """Give the recorded distances, or `None` if only their bands are used."""
        return self.design.records.distance if self.design.source.breaks is None else None

    def detection(self, draw: Draw, distance: Floats) -> Floats:
        """Return the chance of seeing an animal at each distance, with a row for each transect."""
        return self._key(draw, distance, self._scales(draw)[:, None])

    def quantiles(self, draw: Draw) -> Floats:
        """Return the CDF of each recorded distance, under the distribution for its own transect."""
        transect, distance = self.design.records.transect, self.design.records.distance
        assert transect is not None and distance is not None
        used, used_index = np.unique(transect, return_inverse=True)
        shares, scales = self._shares(draw, used), self._scales(draw)[used]
        parts = np.array_split(np.arange(len(used_index)), 1 + len(used_index) // _ROWS_AT_ONCE)
        return np.concatenate(
            [self._up_to(draw, shares[used_index[k]], scales[used_index[k]], distance[k]) for k in parts]
        )

    def expected(self, draw: Draw, breaks: Floats) -> Floats:
        """Return the number of all the sightings that should fall between each pair of breaks."""
        seen = self.design.records.bands.sum(axis=1)
        used = np.flatnonzero(seen)
        pooled = np.tile(seen[used] @ self._shares(draw, used), (len(breaks), 1))
        typical = np.exp(np.average(np.log(self._scales(draw)[used]), weights=seen[used]))
        return np.diff(self._up_to(draw, pooled, np.full(len(breaks), typical), breaks))

    def _scales(self, draw: Draw) -> Floats:
        return np.exp(draw.columns(self.design.whole)[-1].clip(-100, 100))

    def _key(self, draw: Draw, distance: Floats, scale: Floats) -> Floats:
        shape = draw.value(self.design.shape) if self.design.shape else 1.0
        return detection_probability(self.design.source.key, distance, scale, shape)

    def _shares(self, draw: Draw, transect: Ints) -> Floats:
        masses = self.in_slices(draw, transect) + 1e-300
        return masses / masses.sum(axis=1, keepdims=True)

    def _nodes(self, draw: Draw, near: Floats, far: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return Gauss-Legendre nodes from `near` to `far`, on a last axis, and area times detection at each."""
        points = near[..., None] + (far - near)[..., None] * (1 + _POSITIONS) / 2
        area = (far - near)[..., None] * _WEIGHTS * (points if self.design.records.radial else 1)
        return points, area * (self._key(draw, points, scale[..., None]) + 1e-200)

    def _up_to(self, draw: Draw, shares: Floats, scale: Floats, distance: Floats) -> Floats:
        """Return the CDF at each `distance`, given a row of `shares` with the probability of each slice."""
        near, far, scale = self.edges[:-1], self.edges[1:], scale[:, None]
        points, masses = self._nodes(draw, near, far, scale)
        if self.design.error is None:
            within = self._nodes(draw, near, distance[:, None].clip(near, far), scale)[1]
        else:
            law = misjudgement(points, draw.value(self.design.error), self.design.source.error == "normal")
            within = masses * (law.cdf(distance[:, None, None]) - law.cdf(0)) / (law.cdf(far[-1]) - law.cdf(0))
        return (shares * within.sum(axis=2) / masses.sum(axis=2)).sum(axis=1)
