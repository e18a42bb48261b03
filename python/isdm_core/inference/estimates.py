"""Estimates with their covariance, and the directions in which the data say nothing."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..arrays import Bools, Floats
from ..model.parameters import Parameters, Subspace

FLAT = 1 / 50**2
"""Internal parameters move a predictor by about their own size. One with an SE above 50 is not identified."""


@dataclass(frozen=True)
class Estimates:
    """On the linear scale. The covariance is `root @ root.T`, plus infinity along each column of `flat`.

    It is kept as a root because raw coordinates make the matrix itself too ill-conditioned to use.
    """

    values: Floats
    root: Floats
    flat: Floats
    sizes: Floats
    """The typical size of what each parameter multiplies."""
    free: Bools

    @classmethod
    def at(cls, z: Floats, information: Floats, subspace: Subspace, parameters: Parameters) -> "Estimates":
        """From an optimum in the subspace and the negative Hessian there."""
        curvature, directions = np.linalg.eigh(information)
        sound = curvature > max(FLAT, 1e-13 * curvature.max(initial=0))
        directions = (parameters.to_linear @ subspace.basis @ directions) * subspace.free[:, None]
        values = parameters.to_linear @ subspace.at(z)
        return cls(
            values,
            directions[:, sound] / np.sqrt(curvature[sound]),
            directions[:, ~sound],
            parameters.sizes,
            subspace.free,
        )

    @classmethod
    def exactly(cls, values: Floats) -> "Estimates":
        none = np.empty((len(values), 0))
        return cls(values, none, none, np.ones(len(values)), np.zeros(len(values), dtype=bool))

    def in_flat(self, least: float) -> Bools:
        """The parameters whose part in some flat direction is above this share of the greatest."""
        share = np.abs(self.flat) * self.sizes[:, None]
        return (share > least * share.max(axis=0, initial=0)).any(axis=1)

    @property
    def unidentified(self) -> Bools:
        return self.in_flat(1e-3)

    @property
    def se(self) -> Floats:
        return np.where(self.unidentified, np.inf, np.linalg.norm(self.root, axis=1))

    def variance(self, gradients: Floats, places: slice, shifts: Floats | float = 0.0) -> Floats:
        """Of quantities on a log scale, with these rows of gradients in the parameters at `places`.

        `shifts` is how much further they move, through a field, along each column of `root`.
        """
        variance = np.square(gradients @ self.root[places] + shifts).sum(axis=1)
        return np.where((np.abs(gradients @ self.flat[places]) > 1e-3).any(axis=1), np.inf, variance)


@dataclass(frozen=True)
class Marginals:
    """A mixture of normal distributions, on the linear scale."""

    weights: Floats
    means: Floats
    sds: Floats
    """Both have a row for each parameter, and a column for each weight."""
    root: Floats
    """Of the whole mixture's covariance, on the natural scale."""

    def quantile(self, place: int, chance: float) -> float:
        means, sds = self.means[place], self.sds[place]
        ends = means + special.ndtri(chance) * sds
        low, high = ends.min() - sds.max(), ends.max() + sds.max()
        return optimize.brentq(
            lambda x: self.weights @ special.ndtr((x - means) / sds) - chance, low, high, xtol=1e-12 * (high - low)
        )
