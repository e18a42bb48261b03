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
from ..arrays import Floats
from ..model.parameters import Link, natural, natural_slope
from .estimates import Estimates, Marginals
from .task import Task

_LEAST_SE = 0.2
"""Of logit ρ or the log range. Below it, the normal distribution at the mode serves."""
_DROP = 4.0
"""Each side is followed until the log density has fallen by this much."""
_MOST_STOPS, _PARTS = 8, 60


@dataclass(frozen=True)
class _Stop:
    """The fit with ρ or the range held."""

    distance: float
    """From the mode, in SEs."""
    height: float
    """The log density, with the coefficients integrated out."""
    centre: Floats
    scale: Floats
    """The coefficients' covariance with the field's posterior covariance held, to the power ½."""


class _Ridge:
    """Works in the internal coordinates. `along` is a step of one SE, and `across` the root of what is then left."""

    def __init__(self, task: Task, engine: _native.Engine, root: Floats, place: int) -> None:
        self.engine, self.coefficients = engine, task.subspace.basis[:, ~task.is_own]
        self.along = root @ root[place] / np.linalg.norm(root[place])
        across = root @ linalg.null_space(root[[place]])
        # Turned so that its first columns leave the field's other parameters alone.
        turn = np.linalg.svd(task.subspace.basis[:, task.is_own].T @ across)[2][::-1]
        self.across = across @ turn.T
        self.charge: tuple[float, Floats] | None = None

    def stop(self, distance: float, guess: Floats) -> _Stop | None:
        """None where the fit does not settle."""
        value, gradient, centre, remainder = self.engine.evaluate(guess, True, 1e-2)
        if not remainder < 0.5:
            return None
        self.engine.keep()
        charge, size = self.engine.shortfall(kept=True)[0], self.coefficients.shape[1]
        # At the mode the bound's slope is that of the charge, which is taken to grow with the charge itself.
        self.charge = self.charge or (charge, gradient)
        pull = (gradient - self.charge[1] * (charge + 0.1) / (self.charge[0] + 0.1)) @ self.across
        curvature, axes = np.linalg.eigh(self.engine.information().reshape(size, size))
        if not (curvature > 0).all():
            return None
        step = pull / max(1.0, float(np.linalg.norm(pull)) / 2)
        height = value - charge + pull @ step / 2 - np.log(curvature).sum() / 2
        return _Stop(distance, height, centre + self.across @ step, axes / np.sqrt(curvature) @ axes.T)

    def side(self, mode: _Stop, sign: int) -> list[_Stop] | None:
        """From the mode outwards. None if it cannot be followed far enough."""
        self.engine.rewind()
        stops, slope = [mode], self.along
        for count in range(_MOST_STOPS):
            last, stride = stops[-1], sign * (1.5 + 0.25 * count)
            if (found := self.stop(last.distance + stride, last.centre + stride * slope)) is None:
                return stops if count > 0 and last.height < max(stop.height for stop in stops) - _DROP / 2 else None
            stops.append(found)
            if found.height < max(stop.height for stop in stops) - _DROP:
                break
            slope = (found.centre - last.centre) / stride
        return stops

    def spread(self, stop: _Stop, mode: _Stop) -> Floats:
        """The root of the covariance at a stop. Only the part of the coefficients' that θ leaves open is rescaled."""
        alone, tied = np.hsplit(self.across, [self.coefficients.shape[1]])
        rescaled = stop.scale @ np.linalg.solve(mode.scale, self.coefficients.T @ alone)
        return np.hstack([self.coefficients @ rescaled, tied])


def marginals(task: Task, engine: _native.Engine, estimates: Estimates) -> Marginals | None:
    """None where the normal distribution is to be used. It moves the engine's kept state away from the fit."""
    assert task.field is not None
    parameters = task.parameters
    place = len(parameters) - len(task.field.parameters) + 1
    if estimates.flat.size or not estimates.se[place] > _LEAST_SE:
        return None
    task.report("Following the field's reach, for the intervals")
    ridge = _Ridge(task, engine, parameters.internal(estimates.root), place)
    if (mode := ridge.stop(0.0, parameters.internal(estimates.values))) is None:
        return None
    engine.mark()
    if (below := ridge.side(mode, -1)) is None or (above := ridge.side(mode, 1)) is None:
        return None
    stops = below[:0:-1] + above
    distances = [stop.distance for stop in stops]
    grid, width = np.linspace(distances[0], distances[-1], _PARTS, retstep=True)
    weights = special.softmax(interpolate.CubicSpline(distances, [stop.height for stop in stops])(grid))
    centres = interpolate.PchipInterpolator(distances, [stop.centre for stop in stops])(grid)
    roots = interpolate.PchipInterpolator(distances, [ridge.spread(stop, mode) for stop in stops])(grid)
    # Each part also stands for its own stretch of the ridge.
    roots = np.concatenate([roots, np.tile(ridge.along[:, None] * width / 2, (_PARTS, 1, 1))], axis=2)
    means, roots = parameters.to_linear @ centres.T, parameters.to_linear * estimates.free[:, None] @ roots
    return Marginals(weights, means, np.linalg.norm(roots, axis=2).T, _pooled(weights, means, roots, parameters.links))


def _pooled(weights: Floats, means: Floats, roots: Floats, links: Sequence[Link]) -> Floats:
    """A root of a mixture's covariance on the natural scale, by the delta method within each part."""
    centres, slopes = (np.array(list(map(scale, means, links))) for scale in (natural, natural_slope))
    apart = (centres - (centres @ weights)[:, None]) * roots.any(axis=(0, 2))[:, None]
    parts = np.concatenate([roots * slopes.T[..., None], apart.T[..., None]], axis=2) * np.sqrt(weights)[:, None, None]
    return np.linalg.qr(np.hstack(list(parts)).T, "r").T
