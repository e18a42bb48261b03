"""`Fit`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..assessment.checked import CheckedFit
from ..assessment.residuals import distance_bands, goodness_of_fit
from ..assessment.review import extrapolation
from ..display.summary import summarise
from ..display.tables import compact
from ..errors import FitWarning, warn
from ..prediction.effect_tables import level_table, only, smooth_curve, smooth_table
from ..prediction.field_maps import field_map
from ..prediction.maps import picked
from ..prediction.occupancy import occupancy
from ..prediction.parameter_tables import covariance_table, parameter_draws, parameter_table
from ..prediction.response import response
from ..prediction.surface import Surface, with_covariates
from ..progress import ProgressOption
from ..saving.fit import pack_fit, write_fit
from ..space.argument_types import AreasLike, CovariatesLike, PolygonsLike
from .projection import Projection

if TYPE_CHECKING:
    import xarray as xr

    from .models import Model
    from .plots import Plots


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

    def __init__(self, model: "Model", fit: CheckedFit) -> None:
        super().__init__(fit, fit.model.region)
        self.model, self.converged = model, fit.converged
        self.method, self.loglik = fit.optimum.method, float(fit.optimum.loglik)

    @property
    def _fit(self) -> CheckedFit:
        """The fit, with the rule for gaps that `model.region` has now, since a map may call for another one."""
        fit = self._fitted
        if (model := fit.model.with_rule_for_gaps(self.model.region.missing)) is not fit.model:
            self._fitted = replace(fit, model=model)
        return self._fitted

    def _surface(self, source: str | None = None) -> Surface:
        return self._fit.surface_of(source)

    @property
    def aic(self) -> float:
        """Comparable only between models of the same records."""
        return self._fit.aic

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
        return parameter_table(self._fit, level)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates in `params`, by the delta method. It is NaN for those that are not identified."""
        return covariance_table(self._fit)

    @property
    def posterior(self) -> "xr.Dataset":
        """After MCMC, each parameter's draws by `chain` and `draw`, as ArviZ reads them.

        A variable's name cannot hold `/`, so it has the division slash `∕` in its place.
        """
        draws = parameter_draws(self._fit)
        return draws.rename({name: str(name).replace("/", "∕") for name in draws if "/" in str(name)})

    def check(self) -> pd.DataFrame:
        """A row for each check: whether it `passed`, and if not the `problem` and a `remedy`."""
        rows = {check.name: (check.passed, check.problem, check.remedy) for check in self._fit.all_checks}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["passed", "problem", "remedy"])
        return table.rename_axis("check")

    def residuals(self, source: str | None = None, *, seed: int | None = 0) -> pd.DataFrame:
        """Each row's `observed` and `expected` value, and its randomised quantile residual.

        If the model is right, `quantile` is uniform and `residual` standard normal. A row is a transect, trap,
        site, haul or declaration, or for presence-only records a plot of the searched area. `x` and `y` are its middle.
        In a model with time, `period` says when it was.
        """
        name = self._fit.survey(source).context.name
        return self._fit.residuals(seed)[name].copy()

    def distances(self, source: str | None = None, breaks: Sequence[float] | None = None) -> pd.DataFrame:
        """The sightings `observed` and `expected` in bands of distance, from `near` to `far`."""
        return distance_bands(self._fit, self._fit.survey(source), breaks)

    def goodness_of_fit(self, source: str | None = None, *, seed: int | None = 0) -> pd.DataFrame:
        """Tests of each source's residuals and distances: `statistic`, `df` and `p_value`. A small one means misfit."""
        names = self._fit.model.surveys if source is None else [self._fit.survey(source).context.name]
        return goodness_of_fit(
            self._fit, {name: each for name, each in self._fit.residuals(seed).items() if name in names}
        )

    def response(self, covariate: str, per: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Intensity or occupancy along one covariate: `mean`, `lower` and `upper`, and whether it was `surveyed`.

        The other covariates are at their medians, or commonest classes, under the surveys. Fields and random effects
        are at 0.
        """
        return response(self._surface(), covariate, per, level)

    def effects(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each surveyed level of each random effect: its `estimate`, `se`, `lower` and `upper`.

        They are on the scale of the linear predictor. The index holds the `effect`, such as `survey.bias.vessel`, and
        the `level`. `name` picks effects by that name, or by their grouping alone.
        """
        return level_table(self._surface(), name, level)

    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom `edf`, the `most` that it can have, and its `k`."""
        return smooth_table(self._fit)

    def smooth(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """One smooth over its surveyed range, centred: `estimate`, `se`, `lower` and `upper`.

        It is on the scale of the linear predictor. `name` is a covariate, a term such as `"s(depth)"`, or a whole name
        such as `"survey.bias.s(depth)"`.
        """
        return smooth_curve(self._fit, only(self._fit.model.latent.smooths, name, "smooth"), level)

    def field_map(
        self, name: str | None = None, resolution: float | None = None, *, level: float = 0.95, period: object = None
    ) -> "xr.Dataset":
        """One field by itself, on the scale of the linear predictor, laid out as `map` is.

        For a field with `by` it is the slope in each place, which includes the formula's own slope in that
        covariate. If the formula's effect is curved or interacts, the map is of the departure from it, and says so.
        A field with `time` has a `period` dimension, and `period` is as in `map`.
        """
        field = only(self._fit.model.latent.fields, name, "field")
        return picked(field_map(self._fit, field, resolution, level, period), period)

    def with_covariates(self, covariates: CovariatesLike, boundary: PolygonsLike | None = None) -> Projection:
        """The fit applied to other layers, such as a future climate. It has `map`, `abundance` and `predict`.

        Args:
            covariates: As in `Region`, in the same units as those that were fitted. Any that are not given are kept.
            boundary: By default the part of the fit's own that the layers cover, or all of them if they lie elsewhere.
        """
        surface = with_covariates(self._surface(), covariates, boundary)
        if not (check := extrapolation(surface)).passed:
            doubt = "Results there rest on the formula alone. Are the units those that were fitted?"
            warn(f"{check.problem} {doubt}", FitWarning)
        return Projection(self._fit, surface.region)

    def occupancy(
        self, source_or_areas: str | AreasLike | None = None, *, progress: ProgressOption = None
    ) -> pd.DataFrame:
        """The `probability` that each of a source's sites, or each of some polygons, holds at least one animal.

        It is the mean of 1 − exp(−Λ) over the uncertainty in Λ. Repeat visits and presence-absence sites also
        get `given_data`, the probability that the site was occupied when it gave its own records.

        An occupancy model gives both for any source, and by default for all its sites. In a model with time, the index
        starts with `period`.
        """
        return occupancy(self._fit, source_or_areas, progress)

    def simulate(self, seed: int | np.random.Generator | None = None) -> "Model":
        """A model with the same design, and new data and latent effects, drawn at the estimates."""
        return self.model.simulate(self.params, seed)

    @property
    def plot(self) -> "Plots":
        """The figures, such as `plot.map()`, `plot.effects()` and `plot.residuals()`. Each is a Matplotlib figure."""
        from .plots import Plots  # Matplotlib is slow to import, so it waits until it is needed.

        return Plots(self._fit)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, per: str | None = None) -> None:
        """Write one HTML page that needs no other file: results, figures and checks."""
        from ..display.report import write_report

        write_report(self._fit, path, title, per)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for `isdm.load`. The file holds the surveys' tables, with their coordinates, and the layers."""
        self._require_storable()
        write_fit(self._fit, path)

    def __reduce__(self) -> tuple[object, ...]:
        from .loading import unpickled_fit  # That module imports this one.

        self._require_storable()
        return unpickled_fit, (pack_fit(self._fit),)

    def _require_storable(self) -> None:
        from .models import require_storable  # That module imports this one.

        require_storable(self.model)

    def _repr_html_(self) -> str:
        return compact(self._fit)

    def __str__(self) -> str:
        return summarise(self._fit)

    __repr__ = __str__


def unwrap_fit(fit: Fit) -> CheckedFit:
    """Return the value that the lower layers work with."""
    return fit._fit  # noqa: SLF001
