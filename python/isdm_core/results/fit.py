"""A fitted model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import FitWarning, InputError, warn
from ..inference.task import Optimum
from ..model.parameters import natural, natural_slope
from ..model.scale import Scaling
from ..progress import ProgressOption
from .checks import run_checks
from .draws import as_dataset, summarise_draws
from .maps import build_map
from .occupancy import occupancy
from .summary import summarise
from .surface import Surface, normal_quantile

if TYPE_CHECKING:
    import xarray as xr

    from ..model.base import Model


class Fit:
    """What `model.fit()` returns. Print it for a summary.

    Attributes:
        model: The model that was fitted.
        method: The engine that was used.
        loglik: The log-likelihood, as a density of what was recorded, in the region's units. With a field
            it is Laplace's approximation, or the variational one, which is usually lower. It leaves out the priors.
            After MCMC it is that of the approximate fit from which the chains started.
        converged: True only where the optimum was reached and the data identify the parameters, or where the
            chains pass their checks.
        relative: True where no source tells how many animals there are, so that intensities and totals
            can be compared with each other but are not numbers of animals.
    """

    def __init__(
        self,
        model: "Model",
        optimum: Optimum,
        surface: Surface,
        fixed: Mapping[int, float],
        scaling: Scaling,
    ) -> None:
        self.model, self.method, self.loglik = model, optimum.method, float(optimum.loglik)
        self.relative = surface.relative is not None
        self._optimum, self._surface, self._fixed, self._held = optimum, surface, fixed, scaling.held
        self._parameters = model._compiled.parameters
        self._checks = run_checks(optimum, self._parameters, model._surveys, scaling)
        self.converged = not any(check.fatal for check in self._checks)
        for check in (check for check in self._checks if not check.passed):
            warn(f"{check.problem} {check.remedy}", FitWarning)

    @property
    def aic(self) -> float:
        """Comparable only between models of the same records."""
        return -2 * self.loglik + 2 * int(self._optimum.estimates.free.sum())

    @property
    def params(self) -> pd.DataFrame:
        """Each parameter's `estimate`, `se`, and the `lower` and `upper` ends of its 95% interval."""
        return self.intervals()

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """`params` at any level.

        Intervals are Wald's, taken on the log scale for a positive parameter. A fixed parameter has an SE
        of 0, and one that is not identified an infinite SE. A factor held at 1 has no row.

        After MCMC they are the posterior's mean, SD and quantiles, with `r_hat` and `ess`.
        """
        if self._optimum.sample is not None:
            return self._labelled(summarise_draws(self.posterior, self._optimum.sample, self._parameters, level))
        estimates, z = self._optimum.estimates, normal_quantile(level)
        errors, rows = estimates.se, {}
        for place, (name, link) in enumerate(zip(self._parameters.names, self._parameters.links, strict=True)):
            if place not in self._held:
                value, se = np.float64(self._fixed.get(place, estimates.values[place])), errors[place]
                estimate, lower, upper = natural(np.array([value, value - z * se, value + z * se]), link)
                rows[name] = estimate, se * natural_slope(value, link) if np.isfinite(se) else se, lower, upper
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper"], dtype=float)
        return self._labelled(table)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["relative"] = self.relative
        return table.rename_axis("parameter")

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates in `params`, by the delta method. It is NaN for those that are not identified."""
        if self._optimum.sample is not None:
            return self.posterior.to_dataframe()[self.params.index].cov().rename_axis("parameter")
        estimates, parameters = self._optimum.estimates, self._parameters
        slopes = [natural_slope(value, link) for value, link in zip(estimates.values, parameters.links, strict=True)]
        root = estimates.root * np.where(estimates.unidentified, np.nan, slopes)[:, None]
        names = self.params.index
        return pd.DataFrame(root @ root.T, parameters.names, parameters.names).loc[names, names]

    @property
    def posterior(self) -> "xr.Dataset":
        """After MCMC, each parameter's draws by `chain` and `draw`, as ArviZ reads them."""
        if self._optimum.sample is None:
            raise InputError('only a fit by method="mcmc" has draws.')
        return as_dataset(self._optimum.sample, self._parameters, self._held)

    def check(self) -> pd.DataFrame:
        """A row for each check: whether it `passed`, and if not the `problem` and a `remedy`."""
        rows = {check.name: (check.passed, check.problem, check.remedy) for check in self._checks}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["passed", "problem", "remedy"]).rename_axis(
            "check"
        )

    def abundance(self, areas: Any = None, *, level: float = 0.95, progress: ProgressOption = None) -> pd.DataFrame:
        """The expected number of animals in the region, or in the part of the region within each polygon.

        The columns are `estimate`, `se`, `lower`, `upper` and `area`, and `relative` if the totals are.
        """
        return self._surface.abundance(areas, level, progress)

    def predict(
        self, points: Any = None, per: str | None = None, *, level: float = 0.95, measured: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Intensity or occupancy at points: `mean`, `sd`, `lower` and `upper`, and `relative` if it is.

        Args:
            points: A table with coordinates, or with the covariates themselves, or an array of x and y.
                A model with no covariates needs none.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            measured: Covariates to take from the table although the region has a layer of them.
        """
        return self._surface.predict(points, per, level, measured)

    def map(
        self,
        resolution: float | None = None,
        per: str | None = None,
        *,
        level: float = 0.95,
        progress: ProgressOption = None,
    ) -> "xr.Dataset":
        """Mean intensity in each cell of a grid over the region: `mean`, `sd`, `lower` and `upper`.

        Args:
            resolution: The cells' size, in the region's unit. By default that of the finest raster or lattice.
            per: A unit of area, such as `"ha"` or `"km2"`. By default the region's unit squared.
            level: The coverage of the interval.
            progress: As in `IntensityModel.fit`.
        """
        normal_quantile(level)
        return build_map(self._surface, resolution, per, level, progress)

    def occupancy(self, source_or_areas: Any = None, *, progress: ProgressOption = None) -> pd.DataFrame:
        """The `probability` that each of a source's sites, or each of some polygons, holds at least one animal.

        It is the mean of 1 − exp(−Λ) over the uncertainty in Λ. Repeat visits and presence-absence sites also
        get `given_data`, the probability that the site was occupied when it gave its own records.

        An occupancy model gives both for any source, and by default for all its sites.
        """
        return occupancy(self, source_or_areas, progress)

    def simulate(self, seed: int | np.random.Generator | None = None) -> "Model":
        """A model with the same design, and new data, and a new field, drawn at the estimates."""
        return self.model.simulate(self.params, seed)

    def __str__(self) -> str:
        return summarise(self)

    __repr__ = __str__
