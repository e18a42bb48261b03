"""Estimates with their covariance, and the directions in which the data say nothing."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..arrays import Bools, Floats, Ints
from ..design.parameters import Parameters, Subspace

FLAT = 1 / 50**2
"""Internal parameters move a predictor by about their own size. One with an SE above 50 is not identified."""


@dataclass(frozen=True)
class Estimates:
    """Estimates on the link scale. The covariance is `root @ root.T`, plus infinity along each column of `flat`.

    It is kept as a root because raw coordinates make the matrix itself too ill-conditioned to use.
    """

    values: Floats
    root: Floats
    flat: Floats
    sizes: Floats
    """Each parameter multiplies a column of about this size."""
    free: Bools

    @classmethod
    def at(cls, z: Floats, information: Floats, subspace: Subspace, parameters: Parameters) -> "Estimates":
        """Make estimates from an optimum in the subspace and the negative Hessian there."""
        curvature, directions = np.linalg.eigh(information)
        sound = curvature > max(FLAT, 1e-13 * curvature.max(initial=0))
        directions = (parameters.to_link_scale @ subspace.basis @ directions) * subspace.free[:, None]
        values = parameters.to_link_scale @ subspace.at(z)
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
        """Say which parameters have a part in some flat direction that is above this share of the greatest."""
        share = np.abs(self.flat) * self.sizes[:, None]
        return (share > least * share.max(axis=0, initial=0)).any(axis=1)

    @property
    def unidentified(self) -> Bools:
        return self.in_flat(1e-3)

    @property
    def se(self) -> Floats:
        return np.where(self.unidentified, np.inf, np.linalg.norm(self.root, axis=1))

    def variance(self, gradients: Floats, indices: Ints | slice, shifts: Floats | float = 0.0) -> Floats:
        """Return the delta-method variance of quantities with these rows of gradients in the parameters at `indices`.

        `shifts` is how much further they move, through the latent effects, along each column of `root`.
        """
        variance = np.square(gradients @ self.root[indices] + shifts).sum(axis=1)
        return np.where((np.abs(gradients @ self.flat[indices]) > 1e-3).any(axis=1), np.inf, variance)


@dataclass(frozen=True)
class Marginals:
    """A mixture of normal distributions, on the link scale."""

    weights: Floats
    means: Floats
    sds: Floats
    """Both have a row for each parameter, and a column for each weight."""
    root: Floats
    """This is a root of the whole mixture's covariance, on the natural scale."""
    integrated: int
    """The mixture is over the values of the hyperparameter at this index."""

    def quantile(self, index: int, chance: float) -> float:
        means, sds = self.means[index], self.sds[index]
        ends = means + special.ndtri(chance) * sds
        low, high = ends.min() - sds.max(), ends.max() + sds.max()
        return optimize.brentq(
            lambda x: self.weights @ special.ndtr((x - means) / sds) - chance, low, high, xtol=1e-12 * (high - low)
        )
