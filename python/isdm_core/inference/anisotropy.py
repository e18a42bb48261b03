"""The polar coordinates of an anisotropic field: the log ratio s of its reaches, and the angle α of its axis.

The field is the same at (s, α), at (s, α + π) and at (−s, α + π/2), and does not depend on α where s is 0. The search
lets s take either sign, so that it meets no boundary. Results have s ≥ 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..design.densities import Prior
from ..design.latent import LatentModel
from ..design.parameters import Parameters
from ..design.priors import compile_priors
from ..errors import InputError
from .search import Search
from .task import Task

_UNIFORM_AXIS_SD = np.pi / np.sqrt(12)
"""An axis that is equally likely in every direction has this SD, in radians. No estimate of one can be vaguer."""
_PROBE_TOLERANCE = 1e-2
"""The objective is found to within this where axes are compared."""


@dataclass(frozen=True)
class Ellipse:
    """Where one field's log ratio and angle lie in the vector of parameters."""

    ratio: int
    angle: int


def ellipses_of(task: Task) -> list[Ellipse]:
    return ellipses_in(task.latent, task.parameters)


def ellipses_in(latent: LatentModel, parameters: Parameters) -> list[Ellipse]:
    """List a model's anisotropies. One that several fields share is listed once."""
    found = []
    for effect in latent.effects:
        indices = {each.role: parameters.index(each) for each in effect.hyperparameters}
        if "anisotropy" in indices:
            found.append(Ellipse(indices["anisotropy"], indices["angle"]))
    return list(dict.fromkeys(found))


def require_long_axes(task: Task) -> None:
    """Refuse a ratio that is fixed below 1."""
    for each in ellipses_of(task):
        if not task.subspace.free[each.ratio] and (ratio := np.exp(task.subspace.origin[each.ratio])) < 1 - 1e-12:
            raise InputError(
                f"fixed gives '{task.parameters.names[each.ratio]}' as {ratio:g}. It is the long reach over the short "
                f"one, so give {1 / ratio:.3g}, and turn the angle by 90 degrees."
            )


def _turned(task: Task, parameters: Floats, ellipse: Ellipse, angle: float) -> Floats:
    """Return the parameters with this axis, at whichever of its angles the priors favour."""
    choices = np.tile(parameters, (3, 1))
    choices[:, ellipse.angle] = angle % np.pi + np.pi * np.array([0, -1, 1])
    return max(choices, key=task.log_prior)


def aim(search: Search) -> None:
    """Move the search's start to the best of four axes 45° apart, or to a better one between them.

    To first order in s, the objective is a sinusoid in 2α. The four values give its phase.
    """
    task = search.task
    for ellipse in (each for each in ellipses_of(task) if task.subspace.free[each.angle]):
        start, values = search.best.parameters, list[float]()
        for quarter in range(5):
            if quarter == 4 and not np.isfinite(values).all():
                break
            phase = np.pi / 2 * quarter if quarter < 4 else np.arctan2(values[1] - values[3], values[0] - values[2])
            point = search.evaluate(_turned(task, start, ellipse, phase / 2), _PROBE_TOLERANCE, search.is_variational)
            values.append(point.value)
            if point.value > search.best.value:
                search.best = point
                search.engine.accept()


def mirrored(task: Task, parameters: Floats, ellipses: Sequence[Ellipse]) -> Floats:
    """Return the same fields with these log ratios of the other sign."""
    parameters = parameters.copy()
    for each in ellipses:
        parameters[each.ratio] *= -1
        parameters = _turned(task, parameters, each, parameters[each.angle] + np.pi / 2)
    return parameters


def held_isotropic(task: Task, ellipses: Sequence[Ellipse]) -> Task:
    """Return the task with these log ratios held at 0."""
    subspace, ratios = task.subspace, [each.ratio for each in ellipses]
    origin, free = subspace.origin.copy(), subspace.free.copy()
    origin[ratios], free[ratios] = 0, False
    basis = subspace.basis[:, np.square(subspace.basis[ratios]).sum(axis=0) < 0.5]
    return replace(task, subspace=replace(subspace, origin=origin, basis=basis, free=free))


def with_angles_bounded(task: Task, information: Floats, basis: Floats) -> Floats:
    """Return the information along `basis`, raised where an angle would be vaguer than a uniform one.

    Near isotropy the objective is flat in the angle. That is no fault of the fit, since the angle then means nothing.
    """
    for each in ellipses_of(task):
        direction = basis[each.angle]
        shortfall = max(0.0, _UNIFORM_AXIS_SD**-2 - direction @ information @ direction)
        information = information + shortfall * np.outer(direction, direction)
    return information


def confined(task: Task, centre: Floats) -> Task:
    """Return the task with s ≥ 0 and α within a right angle of `centre`, where each field occurs exactly once."""
    limits = {}
    for each in ellipses_of(task):
        limits[each.ratio] = 0.0, np.inf
        limits[each.angle] = centre[each.angle] - np.pi / 2, centre[each.angle] + np.pi / 2
    flat = {index: Prior("flat", support=ends, on_link=True) for index, ends in limits.items()}
    flat = {index: prior for index, prior in flat.items() if task.subspace.free[index]}
    return replace(task, priors=task.priors.joined(compile_priors(flat, task.parameters)))


def unwrapped(angles: Floats) -> Floats:
    """Return draws of an axis within a right angle of their circular mean, such that their mean is from 0 to π."""
    centre = np.angle(np.exp(2j * angles).mean()) / 2
    angles = centre + (angles - centre + np.pi / 2) % np.pi - np.pi / 2
    return angles - np.pi * np.floor(angles.mean() / np.pi)
