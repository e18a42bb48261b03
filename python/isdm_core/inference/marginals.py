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
from .search import updated
from .task import Task

_LEAST_SE = 0.2
"""Of logit ρ or the log range. Below it, the normal distribution at the mode serves."""
_DROP = 4.0
"""Each side is followed until the log density has fallen by this much."""
_NEAR = 0.15
"""At a stop, the rest of θ is sought until its squared distance from the best, in SEs, is below this."""
_MOST_STOPS, _MOST_TRIES, _PARTS = 8, 4, 60


@dataclass(frozen=True)
class _Stop:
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

    def __init__(self, task: Task, engine: _native.Engine, root: Floats, place: int) -> None:
        self.engine, self.coefficients = engine, task.subspace.basis[:, ~task.is_own]
        self.along = root @ root[place] / np.linalg.norm(root[place])
        rest = root @ linalg.null_space(root[[place]])
        turn = np.linalg.svd(task.subspace.basis[:, task.is_own].T @ rest)[2][::-1]
        alone, self.across = np.hsplit(rest @ turn.T, [self.coefficients.shape[1]])
        # The symmetric root, since any other would depend on rounding, and interpolation would notice.
        variances, axes = np.linalg.eigh(self.coefficients.T @ alone @ alone.T @ self.coefficients)
        self.alone = axes * np.sqrt(variances.clip(0)) @ axes.T
        self.at_mode: tuple[float, Floats] | None = None

    def _evaluate(self, guess: Floats) -> tuple[float, Floats, Floats] | None:
        """The bound less its charge, its slopes `across`, and the parameters reached."""
        value, gradient, reached, remainder = self.engine.evaluate(guess, True, 1e-2)
        if not remainder < 0.5:
            return None
        self.engine.keep()
        charge = self.engine.shortfall(kept=True)[0]
        # At the mode the bound's slope is that of the charge, which is taken to grow with the charge itself.
        first_charge, first_gradient = self.at_mode = self.at_mode or (charge, gradient)
        return (
            value - charge,
            (gradient - first_gradient * (charge + 0.1) / (first_charge + 0.1)) @ self.across,
            reached,
        )

    def stop(self, distance: float, guess: Floats, hessian: Floats) -> _Stop | None:
        """None where the fit does not settle."""
        earlier: tuple[Floats, Floats] | None = None
        for _ in range(_MOST_TRIES):
            if (found := self._evaluate(guess)) is None:
                return None
            value, pull, reached = found
            hessian = hessian if earlier is None else updated(hessian, earlier[0], earlier[1] - pull)
            step = floats(np.linalg.solve(hessian, pull))
            step /= max(1.0, float(np.linalg.norm(step)) / 3)
            guess, earlier = reached + self.across @ step, (step, pull)
            if pull @ step < _NEAR:
                break
        size = self.coefficients.shape[1]
        curvature, axes = np.linalg.eigh(self.engine.information().reshape(size, size))
        if not (curvature > 0).all():
            return None
        height = value + (pull @ step - np.log(curvature).sum() - np.linalg.slogdet(hessian)[1]) / 2
        return _Stop(distance, height, guess, axes / np.sqrt(curvature) @ axes.T, hessian)

    def side(self, mode: _Stop, sign: int) -> list[_Stop] | None:
        """From the mode outwards. None if it cannot be followed far enough."""
        self.engine.rewind()
        stops, slope = [mode], self.along
        for count in range(_MOST_STOPS):
            last, stride = stops[-1], sign * (1.5 + 0.25 * count)
            if (found := self.stop(last.distance + stride, last.centre + stride * slope, last.hessian)) is None:
                return stops if last.height < max(stop.height for stop in stops) - _DROP / 2 else None
            stops.append(found)
            if found.height < max(stop.height for stop in stops) - _DROP:
                break
            slope = (found.centre - last.centre) / stride
        return stops

    def spread(self, stop: _Stop, mode: _Stop) -> Floats:
        """The root of the covariance at a stop."""
        alone = self.coefficients @ stop.scale @ np.linalg.solve(mode.scale, self.alone)
        return np.hstack([alone, self.across @ np.linalg.inv(np.linalg.cholesky(stop.hessian)).T])


def marginals(task: Task, engine: _native.Engine, estimates: Estimates) -> Marginals | None:
    """None where the normal distribution is to be used. It moves the engine's kept state away from the fit."""
    assert task.field is not None
    parameters = task.parameters
    place = len(parameters) - len(task.field.parameters) + 1
    if estimates.flat.size or not estimates.se[place] > _LEAST_SE:
        return None
    task.report("Following the field's reach, for the intervals")
    ridge = _Ridge(task, engine, parameters.internal(estimates.root), place)
    if (mode := ridge.stop(0.0, parameters.internal(estimates.values), np.eye(ridge.across.shape[1]))) is None:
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
    apart = (centres - (centres @ weights)[:, None]) * (np.abs(roots).sum(axis=(0, 2)) > 0)[:, None]
    parts = np.concatenate([roots * slopes.T[..., None], apart.T[..., None]], axis=2) * np.sqrt(weights)[:, None, None]
    return np.transpose(np.linalg.qr(np.hstack(list(parts)).T)[1])
