"""The parameters' distribution after a variational fit, with a field's ρ or range integrated out.

The further a field reaches, the more its level trades with the intercept, and its trends with smooth covariates. So
the coefficients' variances change many times over within the interval of ρ or the range, and the curvature at the
mode understates them. Here the model is refitted on a grid of that one hyperparameter, and the fits are mixed by their
posterior density, as INLA does (Rue, Martino and Chopin 2009). Of several such hyperparameters, the vaguest is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, linalg, special

from .. import _native
from ..arrays import Floats, floats
from ..design.links import Link, natural, natural_derivative
from .estimates import Estimates, Marginals
from .search import bfgs_update
from .task import Task

_MIN_SE = 0.2
"""Where logit ρ or the log range has an SE below this, the normal distribution at the mode serves."""
_LOG_DENSITY_DROP = 4.0
"""Each side is followed until the log density has fallen by this much, which leaves 0.2% of a normal's mass."""
_FIRST_STRIDE, _STRIDE_GROWTH = 1.5, 0.25
"""The grid's first step is this many SEs, so a normal density needs two a side. Each later step is this much longer."""
_MAX_GRID_POINTS, _MAX_NEWTON_STEPS = 8, 5
"""These bound the work: the points on each side of the mode, and the steps in the rest of θ at each point."""
_CONDITIONAL_TOLERANCE = 0.15
"""At a grid point, the rest of θ is sought until its squared distance from the best, in SEs, is below this."""
_MAX_SPLINE_OVERSHOOT = 0.3
"""A cubic spline of the log density may differ by this much from a monotone interpolant."""
_MIXTURE_SIZE = 60
"""The mixture has this many normal distributions, interpolated between the grid points."""


@dataclass(frozen=True)
class _GridPoint:
    """The fit with ρ or the range held at one value."""

    distance: float
    """That value is this many SEs from the mode."""
    log_density: float
    """This is its log posterior density, with the other parameters integrated out by Laplace's method."""
    centre: Floats
    """This is the conditional mode of all the parameters."""
    coefficient_root: Floats
    """This is the symmetric root of the coefficients' covariance given θ, with the latent covariance S held."""
    hessian: Floats
    """This is the Hessian of the loss in the rest of θ, in coordinates that make it the identity at the mode."""


class _Profile:
    """The fits along one hyperparameter, on the internal scale. `along` is a step of one SE in it.

    With it held, the covariance at the mode has the roots `given_theta`, of the coefficients given θ, and
    `rest_of_theta`, of the other hyperparameters with the coefficients following them.
    """

    def __init__(self, task: Task, engine: _native.Engine, estimates: Estimates, index: int) -> None:
        """Split the covariance at the mode into `along`, for the parameter at `index`, and those two roots."""
        self.task, self.engine = task, engine
        root, self.flat = task.parameters.internal(estimates.root), task.parameters.internal(estimates.flat)
        # A flat direction, as of a false-positive rate that has run to 0, takes no part.
        flat = self.flat.T @ task.coefficient_basis
        self.identified = linalg.null_space(flat) if len(flat) else np.eye(flat.shape[1])
        self.coefficients = task.coefficient_basis @ self.identified
        self.along = root @ root[index] / np.linalg.norm(root[index])
        rest = root @ linalg.null_space(root[[index]])
        rotation = np.linalg.svd(task.theta_basis.T @ rest)[2][::-1]
        given_theta, self.rest_of_theta = np.hsplit(rest @ rotation.T, [self.coefficients.shape[1]])
        # The root is the symmetric one, since any other would depend on rounding, and interpolation would notice.
        variances, axes = np.linalg.eigh(self.coefficients.T @ given_theta @ given_theta.T @ self.coefficients)
        self.given_theta = axes * np.sqrt(variances.clip(0)) @ axes.T
        self.correction_log_gradient: Floats | None = None

    def _corrected_elbo(self, guess: Floats) -> tuple[float, Floats, Floats] | None:
        """Return the ELBO less its correction, its gradient along `rest_of_theta`, and the parameters reached.

        The engine maximises over the coefficients, and accepts the result. Return `None` if the latent effects do not
        settle. The first call must be at the mode, which gives the correction's gradient for the later ones.
        """
        value, gradient, reached, remaining_gain = self.engine.evaluate(guess, True, 1e-2)
        if not remaining_gain < 0.5:
            return None
        self.engine.accept()
        if not np.isfinite(correction := self.engine.elbo_correction(accepted=True)):
            return None
        # At the mode the ELBO's gradient is that of the correction, which is taken to grow with the correction itself.
        size = max(correction, 0) + 0.1
        if self.correction_log_gradient is None:
            self.correction_log_gradient = gradient / size
        return value - correction, (gradient - size * self.correction_log_gradient) @ self.rest_of_theta, reached

    def conditional_fit(self, distance: float, guess: Floats, hessian: Floats) -> _GridPoint | None:
        """Fit with ρ or the range held as it is in `guess`, which is `distance` SEs from the mode.

        The engine maximises over the coefficients, and a few quasi-Newton steps from `hessian` over the rest of θ. If
        those have not converged, the last step is still taken unless it is over an SE long. Return `None` if the
        latent effects do not settle, or if the coefficients' information is not positive definite.
        """
        earlier: tuple[Floats, Floats] | None = None
        for _ in range(_MAX_NEWTON_STEPS):
            if (found := self._corrected_elbo(guess)) is None:
                return None
            value, gradient, reached = found
            hessian = hessian if earlier is None else bfgs_update(hessian, earlier[0], earlier[1] - gradient)
            step = floats(np.linalg.solve(hessian, gradient))
            # No step is longer than two SEs.
            decrement, step = gradient @ step, step / max(1.0, float(np.linalg.norm(step)) / 2)
            guess, earlier = reached + self.rest_of_theta @ step, (step, gradient)
            if decrement < _CONDITIONAL_TOLERANCE:
                break
        information = self.engine.information().reshape(len(self.identified), len(self.identified))
        curvature, axes = np.linalg.eigh(self.identified.T @ information @ self.identified)
        if not (curvature > 0).all():
            return None
        log_density = value + (min(decrement, 1) - np.log(curvature).sum() - np.linalg.slogdet(hessian)[1]) / 2
        centre = guess if decrement < 1 else reached
        return _GridPoint(distance, log_density, centre, axes / np.sqrt(curvature) @ axes.T, hessian)

    def grid_to_one_side(self, mode: _GridPoint, sign: int) -> list[_GridPoint] | None:
        """Return the mode and fits ever further to one side, until the density has fallen or a prior's support ends.

        If a fit fails or the points run out first, half the wanted fall is enough. Return `None` if there is not even
        that, or if the density rises far above the mode's.
        """
        self.engine.restore()
        points, direction, top = [mode], self.along, mode.log_density
        for count in range(_MAX_GRID_POINTS):
            last, whole = points[-1], sign * (_FIRST_STRIDE + _STRIDE_GROWTH * count)
            # The stride is shortened until it stays within the prior's support.
            strides = (whole * 0.85**k for k in range(30))
            allowed = (each for each in strides if np.isfinite(self.task.log_prior(last.centre + each * direction)))
            if (stride := next(allowed, None)) is None:
                return points
            found = self.conditional_fit(last.distance + stride, last.centre + stride * direction, last.hessian)
            if found is None:
                break
            points.append(found)
            if (top := max(top, found.log_density)) > mode.log_density + _LOG_DENSITY_DROP:
                return None
            if found.log_density < top - _LOG_DENSITY_DROP or stride != whole:
                return points
            direction = (found.centre - last.centre) / stride
            direction -= self.flat @ (direction @ self.flat)
        return points if points[-1].log_density < top - _LOG_DENSITY_DROP / 2 else None

    def covariance_root(self, point: _GridPoint, mode: _GridPoint) -> Floats:
        """Return L such that LL' is the covariance of all the parameters, given ρ or the range at this grid point.

        It is the root at the mode, rescaled by how the curvature in the coefficients and in the rest of θ has changed.
        """
        scaled = self.coefficients @ point.coefficient_root @ np.linalg.solve(mode.coefficient_root, self.given_theta)
        return np.hstack([scaled, self.rest_of_theta @ np.linalg.inv(np.linalg.cholesky(point.hessian)).T])


def _vaguest_dependence(task: Task, estimates: Estimates) -> int | None:
    """Return the index of the ρ or range that is to be integrated out, if any needs it and can be."""
    if estimates.unidentified[task.hyperparameter_indices].any():
        return None
    centre = task.parameters.internal(estimates.values)
    # With no prior the density need never fall, as the field turns into a second intercept.
    _, gradient, hessian = task.priors.evaluate(centre)
    has_prior = (gradient != 0) | (hessian[:: len(centre) + 1] != 0)
    indices = [task.parameters.index(each) for each in task.latent.hyperparameters if each.sets_reach]
    vague = [index for index in indices if has_prior[index] and estimates.se[index] > _MIN_SE]
    return max(vague, key=lambda index: estimates.se[index], default=None)


def marginals(task: Task, engine: _native.Engine, estimates: Estimates) -> Marginals | None:
    """Return the mixture, or `None` if the normal distribution is to be used. The engine is left away from the fit."""
    if (index := _vaguest_dependence(task, estimates)) is None:
        return None
    task.report("Following the field's reach, for the intervals")
    parameters, profile = task.parameters, _Profile(task, engine, estimates, index)
    centre = parameters.internal(estimates.values)
    if (mode := profile.conditional_fit(0.0, centre, np.eye(profile.rest_of_theta.shape[1]))) is None:
        return None
    engine.checkpoint()
    if (below := profile.grid_to_one_side(mode, -1)) is None or (above := profile.grid_to_one_side(mode, 1)) is None:
        return None
    if len(points := below[:0:-1] + above) < 3:
        return None
    distances, heights = [point.distance for point in points], [point.log_density for point in points]
    grid, width = np.linspace(distances[0], distances[-1], _MIXTURE_SIZE, retstep=True)
    # A spline is exact for a normal density, but beside a cliff it would overshoot.
    smooth, safe = (fit(distances, heights)(grid) for fit in (interpolate.CubicSpline, interpolate.PchipInterpolator))
    weights = special.softmax(smooth.clip(safe - _MAX_SPLINE_OVERSHOOT, safe + _MAX_SPLINE_OVERSHOOT))
    centres = interpolate.PchipInterpolator(distances, [point.centre for point in points])(grid)
    centres -= (centres - centre) @ profile.flat @ profile.flat.T
    roots = interpolate.PchipInterpolator(distances, [profile.covariance_root(point, mode) for point in points])(grid)
    # Each normal distribution also stands for its own stretch of the grid.
    roots = np.concatenate([roots, np.tile(profile.along[:, None] * width / 2, (_MIXTURE_SIZE, 1, 1))], axis=2)
    means, roots = parameters.to_link_scale @ centres.T, parameters.to_link_scale * estimates.free[:, None] @ roots
    root = _mixture_covariance_root(weights, means, roots, parameters.links)
    return Marginals(weights, means, np.linalg.norm(roots, axis=2).T, root, index)


def _mixture_covariance_root(weights: Floats, means: Floats, roots: Floats, links: Sequence[Link]) -> Floats:
    """Return a root of a mixture's covariance on the natural scale, by the delta method within each of its parts."""
    centres, derivatives = (np.array(list(map(scale, means, links))) for scale in (natural, natural_derivative))
    apart = (centres - (centres @ weights)[:, None]) * (np.abs(roots).sum(axis=(0, 2)) > 0)[:, None]
    parts = np.concatenate([roots * derivatives.T[..., None], apart.T[..., None]], axis=2)
    return np.transpose(np.linalg.qr(np.hstack(list(parts * np.sqrt(weights)[:, None, None])).T)[1])
