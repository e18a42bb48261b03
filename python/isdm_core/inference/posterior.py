"""What a fit knows of its field, and the uncertainty that this gives to sums of exp(u)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import _native
from ..arrays import Floats, floats
from ..model.latent import Latent
from ..space.basis import Located

_PROBES = 24


def beyond_linear(variance: Floats) -> Floats:
    """The part of a lognormal's squared CV that a straight line in u misses."""
    return np.expm1(variance.clip(max=300)) - variance


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """Normal, given the parameters. The arrays have a row for each latent variable."""

    latent: Latent
    mean: Floats
    variance: Floats
    shifts: Floats
    """How mean + variance / 2 follows each column of `Estimates.root`."""
    mean_shifts: Floats
    """How the mean alone does."""
    gaussian: _native.PosteriorCovariance | None

    @classmethod
    def exactly(cls, latent: Latent, values: Floats) -> "FieldPosterior":
        none = np.empty((len(values), 0))
        return cls(latent, values, np.zeros(len(values)), none, none, None)

    def at(self, located: Located) -> tuple[Floats, Floats]:
        """The shared component's mean and variance at some nodes."""
        index = located.index * len(self.latent.components)
        mean, variance = (located.of(self.latent.component(values)) for values in (self.mean, self.variance))
        if self.gaussian is not None and index.shape[1] > 1:
            starts, share = index.shape[1] * np.arange(len(index) + 1), floats(located.share)
            variance = self.gaussian.moments(starts, index.astype(np.uint32).ravel(), share, share)[::2]
        return mean, variance

    @cached_property
    def can_draw(self) -> bool:
        return self.gaussian is not None and self.gaussian.draw(np.zeros(len(self.mean))) is not None

    def deviation(self, rng: np.random.Generator) -> Floats:
        """A draw about the mean. Unless it `can_draw`, each value has its right variance but no correlation."""
        white = rng.standard_normal(len(self.mean))
        drawn = None if self.gaussian is None else self.gaussian.draw(white)
        return white * np.sqrt(self.variance) if drawn is None else drawn

    def squared_cv(self, shares: sparse.csr_array, coherent: Floats) -> Floats:
        """Of sums of exp(u), each with these `shares` on the latent variables, given the parameters.

        The part that is linear in u is exact. The rest is at most `coherent`, which it is where u is one
        number throughout. A broader sum has less, as its parts are independent beyond the reach of their
        correlation, and as data on the sum itself hold it in.
        """
        if self.gaussian is None:
            return np.zeros(len(coherent))
        broad = (shares * shares).sum(axis=1) < 1 / (1.5 * self.latent.basis.corners)
        broad &= np.diff(shares.indptr) > 0
        both, rest = shares.astype(complex), coherent
        if broad.any():
            rough = sparse.diags_array(broad.astype(float)) @ shares @ sparse.diags_array(self._roughness)
            scattered = (rough * shares).sum(axis=1)
            both = both + 1j * (sparse.diags_array(1 / np.maximum(scattered, 1e-300)) @ rough @ self._precision)
        both = sparse.csr_array(both)
        lists = both.indptr.astype(np.int64), both.indices.astype(np.uint32)
        linear, unheld = self.gaussian.moments(*lists, floats(both.data.real), floats(both.data.imag)).reshape(-1, 2).T
        if broad.any():
            # A shift in u that the data would notice is undone: QS times the shares is what is left of it.
            rest = np.where(broad, np.minimum(coherent, scattered) * unheld.clip(0, 1), coherent)
        return linear.clip(0) + rest

    @cached_property
    def _precision(self) -> sparse.csr_array:
        assert self.gaussian is not None
        lower = sparse.csc_array(self.gaussian.precision())[: len(self.mean), : len(self.mean)]
        precision = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        precision.eliminate_zeros()
        return precision

    @cached_property
    def _roughness(self) -> Floats:
        """`beyond_linear` at each vertex, times the number of vertices over which that part is correlated."""
        assert self.gaussian is not None
        rng, areas, reach = np.random.default_rng(0), np.zeros(len(self.mean)), np.zeros(len(self.mean))
        self.latent.component(areas)[:] = self.latent.basis.areas
        # Σⱼ areaⱼ × correlation²ᵢⱼ, by random signs.
        for _ in range(_PROBES // 4):
            signs = rng.choice([-1.0, 1.0], (4, len(areas))) * np.sqrt(areas / self.variance)
            reach += np.square(self.gaussian.times(floats(signs))).reshape(4, -1).sum(axis=0) / _PROBES
        others = np.maximum(0, reach / self.variance / np.where(areas > 0, areas, np.inf) - 1)
        # The higher powers of u that a large variance brings in lose their correlation sooner.
        return beyond_linear(self.variance) * (1 + others / (1 + self.variance / 4))
