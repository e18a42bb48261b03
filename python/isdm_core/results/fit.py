"""A fitted model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Array, Floats
from ..assessment import residuals as assessing
from ..assessment.plausible import is_quick
from ..assessment.review import misfit, review
from ..errors import InputError, about, suggestion
from ..inference.task import Optimum
from ..io.tables import matching
from ..model.parameters import natural, natural_slope
from ..model.simulation import Draw
from ..progress import ProgressOption
from .check import Check
from .checks import run_checks
from .draws import as_dataset, summarise_draws
from .occupancy import occupancy
from .places import in_surveyed_unit, read_points
from .projection import Projection, projected
from .response import response
from .sampled import SampledSurface
from .summary import summarise
from .surface import normal_quantile

if TYPE_CHECKING:
    import xarray as xr

    from ..display.plots import Plots
    from ..model.base import Model
    from ..sources.base import Survey


class Fit(Projection):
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
        self, model: "Model", optimum: Optimum, fixed: dict[int, float], checks: Sequence[Check] | None = None
    ) -> None:
        scaling = model._scaling(fixed)
        surface = model._surface(optimum.estimates, scaling.relative, optimum.field)
        counts = " or ".join(dict.fromkeys(model._surveys[name].counts for name in scaling.setters))
        surface = replace(surface, counts="relative intensity" if surface.relative else counts or surface.counts)
        super().__init__(surface if optimum.sample is None else SampledSurface(**vars(surface), sample=optimum.sample))
        self.model, self.method, self.loglik = model, optimum.method, float(optimum.loglik)
        self._optimum, self._fixed, self._held = optimum, fixed, scaling.held
        self._parameters = model._compiled.parameters
        self._checks = run_checks(optimum, self._parameters, model._surveys, scaling) if checks is None else checks
        self.converged = not any(check.fatal for check in self._checks)

    def _at(self, linear: Floats, field: Array, rng: np.random.Generator | None = None) -> Draw:
        held = frozenset(self._parameters.owners[place] for place in self._held)
        return Draw(self.model._compiled, linear, rng or np.random.default_rng(0), held, field.astype(float))

    def _survey(self, source: str | None) -> "Survey":
        surveys = self.model._surveys
        if source is None and len(surveys) == 1:
            return next(iter(surveys.values()))
        if not isinstance(source, str) or source not in surveys:
            if isinstance(source, str) and source in self.model.sources:
                raise InputError(f"'{source}' is a covariate in this model, so it is not fitted.")
            raise InputError(f"there is no source {source!r}. {suggestion(source, surveys)}")
        return surveys[source]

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

        After a variational fit that leaves ρ or the range vague, SEs and intervals have that parameter integrated
        out, and need not be symmetric.

        After MCMC they are the posterior's mean, SD and quantiles, with `r_hat` and `ess`.
        """
        if self._optimum.sample is not None:
            return self._labelled(summarise_draws(self._draws, self._optimum.sample, self._parameters, level))
        estimates, marginals, z = self._optimum.estimates, self._optimum.marginals, normal_quantile(level)
        errors, rows = estimates.se, {}
        for place, (name, link) in enumerate(zip(self._parameters.names, self._parameters.links, strict=True)):
            if place in self._held:
                continue
            value, se = np.float64(self._fixed.get(place, estimates.values[place])), errors[place]
            if marginals is not None and estimates.free[place] and np.isfinite(se):
                low, high = (marginals.quantile(place, 0.5 + side * level / 2) for side in (-1, 1))
                se = np.linalg.norm(marginals.root[place])
            else:
                low, high = value - z * se, value + z * se
                se = se * natural_slope(value, link) if np.isfinite(se) else se
            estimate, lower, upper = natural(np.array([value, min(low, value), max(high, value)]), link)
            rows[name] = estimate, se, lower, upper
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper"], dtype=float)
        return self._labelled(table)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["relative"] = self.relative
        return table.rename_axis("parameter")

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates in `params`, by the delta method. It is NaN for those that are not identified."""
        if self._optimum.sample is not None:
            return self._draws.to_dataframe()[self.params.index].cov().rename_axis("parameter")
        estimates, marginals, parameters = self._optimum.estimates, self._optimum.marginals, self._parameters
        slopes = [natural_slope(value, link) for value, link in zip(estimates.values, parameters.links, strict=True)]
        root = estimates.root * np.array(slopes)[:, None] if marginals is None else marginals.root
        root = np.where(estimates.unidentified[:, None], np.nan, root)
        names = self.params.index
        return pd.DataFrame(root @ root.T, parameters.names, parameters.names).loc[names, names]

    @property
    def posterior(self) -> "xr.Dataset":
        """After MCMC, each parameter's draws by `chain` and `draw`, as ArviZ reads them.

        A variable's name cannot hold `/`, so it has the division slash `∕` in its place.
        """
        return self._draws.rename({name: str(name).replace("/", "∕") for name in self._draws if "/" in str(name)})

    @property
    def _draws(self) -> "xr.Dataset":
        if self._optimum.sample is None:
            raise InputError('only a fit by method="mcmc" has draws.')
        return as_dataset(self._optimum.sample, self._parameters, self._held)

    @cached_property
    def _quick_checks(self) -> list[Check]:
        """For the summary, which must not wait for a Markov chain."""
        return [*self._checks, *review(self), *(misfit(self) if is_quick(self) else [])]

    @cached_property
    def _all_checks(self) -> list[Check]:
        return self._quick_checks + ([] if is_quick(self) else misfit(self))

    @cached_property
    def _usual_residuals(self) -> dict[str, pd.DataFrame]:
        return assessing.all_residuals(self, 0)

    def _residuals(self, seed: int | None) -> dict[str, pd.DataFrame]:
        return self._usual_residuals if isinstance(seed, int) and seed == 0 else assessing.all_residuals(self, seed)

    def check(self) -> pd.DataFrame:
        """A row for each check: whether it `passed`, and if not the `problem` and a `remedy`."""
        rows = {check.name: (check.passed, check.problem, check.remedy) for check in self._all_checks}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["passed", "problem", "remedy"])
        return table.rename_axis("check")

    def residuals(self, source: str | None = None, *, seed: int | None = 0) -> pd.DataFrame:
        """Each row's `observed` and `expected` value, and its randomised quantile residual.

        If the model is right, `quantile` is uniform and `residual` standard normal. A row is a transect, trap,
        site, haul or declaration, or for presence-only records a plot of the searched area. `x` and `y` are its middle.
        """
        name = self._survey(source).context.name
        return self._residuals(seed)[name].copy()

    def distances(self, source: str | None = None, breaks: Sequence[float] | None = None) -> pd.DataFrame:
        """The sightings `observed` and `expected` in bands of distance, from `near` to `far`."""
        return assessing.distance_bands(self, self._survey(source), breaks)

    def goodness_of_fit(self, source: str | None = None, *, seed: int | None = 0) -> pd.DataFrame:
        """Tests of each source's residuals and distances: `statistic`, `df` and `p_value`. A small one means misfit."""
        names = self.model._surveys if source is None else [self._survey(source).context.name]
        return assessing.goodness_of_fit(
            self, {name: own for name, own in self._residuals(seed).items() if name in names}
        )

    def predict(
        self, points: Any = None, per: str | None = None, *, level: float = 0.95, measured: Sequence[str] = ()
    ) -> pd.DataFrame:
        if self.model._is_legacy and isinstance(points, pd.DataFrame):
            from ..storage.migrations import durations_as_ticks

            points = durations_as_ticks(points)
        converted = [pair for survey in self.model._surveys.values() for pair in survey.context.converted.items()]
        for name, factor in dict(converted).items():
            if name in self._surface.variables and (name not in self.model.region.covariates or name in measured):
                with about("points"):
                    table = matching(read_points(self._surface, points), [name])
                    points = in_surveyed_unit(table, name, factor, self.model._compiled.surveyed[name])
        return super().predict(points, per, level=level, measured=measured)

    predict.__doc__ = Projection.predict.__doc__

    def response(self, covariate: str, per: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Intensity or occupancy along one covariate: `mean`, `lower` and `upper`, and whether it was `surveyed`.

        The other covariates are at their medians, or commonest classes, under the surveys, and any field is at 0.
        """
        return response(self, covariate, per, level)

    def with_covariates(self, covariates: Any, boundary: Any = None) -> Projection:
        """The fit applied to other layers, such as a future climate. It has `map`, `abundance` and `predict`.

        Args:
            covariates: As in `Region`, in the same units as those that were fitted. Any that are not given are kept.
            boundary: By default the part of the fit's own that the layers cover, or all of them if they lie elsewhere.
        """
        return projected(self._surface, self.model._compiled.surveyed, covariates, boundary)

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

    @property
    def plot(self) -> "Plots":
        """`plot.map()`, `.effects()`, `.detection()`, `.residuals()` and `.traces()` each give a Matplotlib figure."""
        from ..display.plots import Plots

        return Plots(self)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, per: str | None = None) -> None:
        """Write one HTML page that needs no other file: results, figures and checks."""
        from ..display.report import write_report

        write_report(self, path, title, per)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for `isdm.load`. The file holds the surveys' tables, with their coordinates, and the layers."""
        from ..storage.fit import save

        save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        from ..storage.fit import pack_fit, unpack_fit

        return unpack_fit, (pack_fit(self),)

    def _repr_html_(self) -> str:
        from ..display.tables import compact

        return compact(self)

    def __str__(self) -> str:
        return summarise(self)

    __repr__ = __str__
