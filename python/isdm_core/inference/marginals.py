"""The parameters' distribution after a variational fit, with ρ or the range integrated out.

The further a field reaches, the more its level trades with the intercept, and its trends with smooth covariates. So
the coefficients' variances change many times over within the interval of ρ or the range, and the curvature at the
mode understates them. Here the fit is followed out along that one parameter, as in Rue, Martino and Chopin (2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, linalg, special

from .. import _native
from ..arrays import Floats, floats
from ..model.parameters import natural, natural_slope
from ..model.terms import Link
from .estimates import Estimates, Marginals
from .search import bfgs_update
from .task import Task

_LEAST_SE = 0.2
"""Of logit ρ or the log range. Below it, the normal distribution at the mode serves."""
_DROP = 4.0
"""Each side is followed until the log density has fallen by this much."""
_NEAR = 0.15
"""At a station, the rest of θ is sought until its squared distance from the best, in SEs, is below this."""
_MOST_STATIONS, _MOST_TRIES = 8, 5
_PARTS = 60
"""How many normal distributions make the mixture."""


@dataclass(frozen=True)
class _Station:
    """The fit with ρ or the range held."""

    distance: float
    """From the mode, in SEs."""
    height: float
    """The log density, with the other parameters integrated out."""
    centre: Floats
    scale: Floats
    """The coefficients' covariance given θ, with the field's posterior covariance held, to the power ½."""
    hessian: Floats
    """Of the loss in the rest of θ, as a share of what it is at the mode."""


class _Ridge:
    """In internal coordinates. `along` is a step of one SE in ρ or the range.

    With that held, the covariance at the mode has the roots `alone`, of the coefficients given θ, and `across`, of
    the rest of θ with the coefficients following.
    """

    def __init__(self, task: Task, engine: _native.Engine, estimates: Estimates, place: int) -> None:
        self.task, self.engine = task, engine
        root, self.flat = task.parameters.internal(estimates.root), task.parameters.internal(estimates.flat)
        # A flat direction, as of a false-positive rate that has run to 0, takes no part.
        flat = self.flat.T @ task.coefficient_basis
        self.sound = linalg.null_space(flat) if len(flat) else np.eye(flat.shape[1])
        self.coefficients = task.coefficient_basis @ self.sound
        self.along = root @ root[place] / np.linalg.norm(root[place])
        rest = root @ linalg.null_space(root[[place]])
        turn = np.linalg.svd(task.theta_basis.T @ rest)[2][::-1]
        alone, self.across = np.hsplit(rest @ turn.T, [self.coefficients.shape[1]])
        # The symmetric root, since any other would depend on rounding, and interpolation would notice.
        variances, axes = np.linalg.eigh(self.coefficients.T @ alone @ alone.T @ self.coefficients)
        self.alone = axes * np.sqrt(variances.clip(0)) @ axes.T
        self.charge_slope: Floats | None = None

    def _evaluate(self, guess: Floats) -> tuple[float, Floats, Floats] | None:
        """The bound less its charge, its slopes `across`, and the parameters reached."""
        value, gradient, reached, remainder = self.engine.evaluate(guess, True, 1e-2)
        if not remainder < 0.5:
            return None
        self.engine.accept()
        if not np.isfinite(charge := self.engine.elbo_correction(accepted=True)):
            return None
        # At the mode the bound's slope is that of the charge, which is taken to grow with the charge itself.
        size = max(charge, 0) + 0.1
        if self.charge_slope is None:
            self.charge_slope = gradient / size
        return value - charge, (gradient - size * self.charge_slope) @ self.across, reached

    def settle(self, distance: float, guess: Floats, hessian: Floats) -> _Station | None:
        """None where the fit does not settle."""
        earlier: tuple[Floats, Floats] | None = None
        for _ in range(_MOST_TRIES):
            if (found := self._evaluate(guess)) is None:
                return None
            value, pull, reached = found
            hessian = hessian if earlier is None else bfgs_update(hessian, earlier[0], earlier[1] - pull)
            step = floats(np.linalg.solve(hessian, pull))
            left, step = pull @ step, step / max(1.0, float(np.linalg.norm(step)) / 2)
            guess, earlier = reached + self.across @ step, (step, pull)
            if left < _NEAR:
                break
        information = self.engine.information().reshape(len(self.sound), len(self.sound))
        curvature, axes = np.linalg.eigh(self.sound.T @ information @ self.sound)
        if not (curvature > 0).all():
            return None
        height = value + (min(left, 1) - np.log(curvature).sum() - np.linalg.slogdet(hessian)[1]) / 2
        return _Station(distance, height, guess if left < 1 else reached, axes / np.sqrt(curvature) @ axes.T, hessian)

    def side(self, mode: _Station, sign: int) -> list[_Station] | None:
        """From the mode outwards, until the density has fallen or a prior ends. None if it cannot get that far."""
        self.engine.restore()
        stations, slope, top = [mode], self.along, mode.height
        for count in range(_MOST_STATIONS):
            last, whole = stations[-1], sign * (1.5 + 0.25 * count)
            strides = (whole * 0.85**k for k in range(30))
            stride = next((own for own in strides if np.isfinite(self.task.log_prior(last.centre + own * slope))), None)
            if stride is None:
                return stations
            if (found := self.settle(last.distance + stride, last.centre + stride * slope, last.hessian)) is None:
                break
            stations.append(found)
            if (top := max(top, found.height)) > mode.height + _DROP:
                return None
            if found.height < top - _DROP or stride != whole:
                return stations
            slope = (found.centre - last.centre) / stride
            slope -= self.flat @ (slope @ self.flat)
        return stations if stations[-1].height < top - _DROP / 2 else None

    def spread(self, station: _Station, mode: _Station) -> Floats:
        """The root of the covariance at a station."""
        alone = self.coefficients @ station.scale @ np.linalg.solve(mode.scale, self.alone)
        return np.hstack([alone, self.across @ np.linalg.inv(np.linalg.cholesky(station.hessian)).T])


def marginals(task: Task, engine: _native.Engine, estimates: Estimates) -> Marginals | None:
    """None where the normal distribution is to be used. It moves the engine's kept state away from the fit."""
    assert task.field is not None
    parameters = task.parameters
    place, centre = task.field.reach_place(len(parameters)), parameters.internal(estimates.values)
    # With no prior the density need never fall, as the field turns into a second intercept.
    _, slopes, bends = task.priors.evaluate(centre)
    has_prior = slopes[place] != 0 or bends[place * (len(centre) + 1)] != 0
    is_lost = estimates.unidentified[-len(task.field.parameters) :].any()
    if is_lost or not estimates.se[place] > _LEAST_SE or not has_prior:
        return None
    task.report("Following the field's reach, for the intervals")
    ridge = _Ridge(task, engine, estimates, place)
    if (mode := ridge.settle(0.0, centre, np.eye(ridge.across.shape[1]))) is None:
        return None
    engine.checkpoint()
    if (below := ridge.side(mode, -1)) is None or (above := ridge.side(mode, 1)) is None:
        return None
    if len(stations := below[:0:-1] + above) < 3:
        return None
    distances = [station.distance for station in stations]
    grid, width = np.linspace(distances[0], distances[-1], _PARTS, retstep=True)
    heights = [station.height for station in stations]
    # A spline is exact for a normal density, but beside a cliff it would overshoot.
    smooth, safe = (fit(distances, heights)(grid) for fit in (interpolate.CubicSpline, interpolate.PchipInterpolator))
    weights = special.softmax(smooth.clip(safe - 0.3, safe + 0.3))
    centres = interpolate.PchipInterpolator(distances, [station.centre for station in stations])(grid)
    centres -= (centres - centre) @ ridge.flat @ ridge.flat.T
    roots = interpolate.PchipInterpolator(distances, [ridge.spread(station, mode) for station in stations])(grid)
    # Each part also stands for its own stretch of the ridge.
    roots = np.concatenate([roots, np.tile(ridge.along[:, None] * width / 2, (_PARTS, 1, 1))], axis=2)
    means, roots = parameters.to_linear @ centres.T, parameters.to_linear * estimates.free[:, None] @ roots
    return Marginals(weights, means, np.linalg.norm(roots, axis=2).T, _pooled(weights, means, roots, parameters.links))


def _pooled(weights: Floats, means: Floats, roots: Floats, links: Sequence[Link]) -> Floats:
    """A root of a mixture's covariance on the natural scale, by the delta method within each part."""
    centres, slopes = (np.array(list(map(scale, means, links))) for scale in (natural, natural_slope))
    apart = (centres - (centres @ weights)[:, None]) * (np.abs(roots).sum(axis=(0, 2)) > 0)[:, None]
    parts = np.concatenate([roots * slopes.T[..., None], apart.T[..., None]], axis=2) * np.sqrt(weights)[:, None, None]
    return np.transpose(np.linalg.qr(np.hstack(list(parts)).T)[1])
