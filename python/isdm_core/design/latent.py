"""The latent Gaussian model: all of a model's effects, stacked into one vector u with a block-diagonal precision."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from .. import _native
from ..arrays import Bools, Floats, Ints, Values
from ..errors import InputError
from ..space.basis import ROUNDING_GAP
from ..space.quadrature import Cut
from .effects import Effect, GroupEffect, SmoothEffect, SpatialField
from .groups import Component, Hyperparameter
from .parameters import Parameters
from .precisions import Unstructured

LEVEL_NUMBERS = 1 << 20
"""New levels are told apart by numbers below this. Two that share one are taken as one, which only widens intervals."""


@dataclass(frozen=True)
class UnknownLevels:
    """The nodes at which a random effect has no value, since their level is a new one or is not given."""

    covariance: Unstructured
    weights: Floats
    """Each node would have this weight on each of the effect's components. The other nodes have 0."""
    levels: Ints | None
    """Nodes of one new level have the same number here, in any tile of a region. It is `None` if no level is given."""


def _numbered(effect: Effect, nodes: Cut, values: Values) -> Ints | None:
    """Number each node's level by a hash of it and of its effect's name, if the levels are given."""
    if not set(effect.grouping) <= set(values):
        return None
    keys = pd.DataFrame({name: values[name] for name in effect.grouping}).assign(**{"": effect.name})
    return (pd.util.hash_pandas_object(keys, index=False).to_numpy() % LEVEL_NUMBERS).astype(np.int64)[nodes.patch]


@dataclass(frozen=True)
class LatentDesign:
    """The sparse matrix Z of η = Xβ + Zu. Each node has the same number of entries."""

    index: Ints
    weight: Floats
    """Both have a row for each node, with the latent variables that it depends on and their weights."""
    gap: Floats
    """A node that lies this many spacings beyond a field's cells or mesh takes the nearest value."""
    effects: int
    """The entries come from this many different effects."""
    scaled: Mapping[Component, tuple[slice, Floats]] = field(default_factory=dict)
    """Each slope or smooth has its entries in these columns, with the weights that they have before any slope."""
    unknown: Sequence[UnknownLevels] = ()

    def only(self, columns: slice, weight: Floats | None = None) -> "LatentDesign":
        """Return the entries in some columns, which must be of one effect, with their own weights or with others."""
        return LatentDesign(self.index[:, columns], self.weight[:, columns] if weight is None else weight, self.gap, 1)

    def without_smooths(self) -> "LatentDesign":
        if not (smooths := [columns for component, (columns, _) in self.scaled.items() if component.is_smooth]):
            return self
        kept = np.delete(np.arange(self.index.shape[1]), np.r_[*smooths])
        return LatentDesign(self.index[:, kept], self.weight[:, kept], self.gap, self.effects - len(smooths))

    @property
    def beyond(self) -> Bools:
        return self.gap > ROUNDING_GAP

    def times(self, latent: Floats) -> Floats:
        """Return Zu."""
        return (latent[self.index] * self.weight).sum(axis=1)

    def summed(self, factor: Floats, group: Ints, shape: tuple[int, int]) -> sparse.csr_array:
        """Return a row for each group: the sum of its nodes' rows of Z, each times its `factor`."""
        rows = np.repeat(group, self.index.shape[1])
        return sparse.csr_array(((factor[:, None] * self.weight).ravel(), (rows, self.index.ravel())), shape=shape)

    def matrix(self, size: int) -> sparse.csr_array:
        """Return Z itself, for a latent vector of this size."""
        nodes = len(self.index)
        return self.summed(np.ones(nodes), np.arange(nodes), (nodes, size))


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Any number of independent effects. A model with none is false."""

    effects: tuple[Effect, ...] = ()

    def __post_init__(self) -> None:
        if len({effect.name for effect in self.effects}) < len(self.effects):
            raise InputError("two latent effects have the same name. Rename one.")

    def __bool__(self) -> bool:
        return bool(self.effects)

    def __getitem__(self, name: str) -> Effect:
        return next(effect for effect in self.effects if effect.name == name)

    @property
    def size(self) -> int:
        return sum(effect.size for effect in self.effects)

    @property
    def fields(self) -> list[SpatialField]:
        return [effect for effect in self.effects if isinstance(effect, SpatialField)]

    @property
    def random_effects(self) -> list[GroupEffect]:
        return [effect for effect in self.effects if isinstance(effect, GroupEffect)]

    @property
    def smooths(self) -> list[SmoothEffect]:
        return [effect for effect in self.effects if isinstance(effect, SmoothEffect)]

    @property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        """List θ. A hyperparameter that several effects share is listed once."""
        return tuple(dict.fromkeys(each for effect in self.effects for each in effect.hyperparameters))

    @property
    def components(self) -> list[Component]:
        return [effect.component(position) for effect in self.effects for position in range(len(effect.targets))]

    def added_to(self, target: str) -> tuple[Component, ...]:
        """Return the components whose target is a submodel, or a source's own field, of this name."""
        return tuple(each for each in self.components if self[each.effect].targets[each.position] == target)

    def indices(self, component: Component) -> slice:
        """Return where a component's values lie in u."""
        effect = self[component.effect]
        offset = sum(each.size for each in self.effects[: self.effects.index(effect)])
        return slice(offset + component.position, offset + effect.size, len(effect.targets))

    def design(self, components: Sequence[Component], nodes: Cut, values: Values) -> LatentDesign:
        """Return Z for a predictor that sums these components."""
        located = {name: self[name].locate(nodes, values) for name in dict.fromkeys(each.effect for each in components)}
        count = len(nodes.patch)
        index, weight = [np.empty((count, 0), np.int64)], [np.empty((count, 0))]
        scaled, unknown = {}, dict[str, Floats]()
        for component in components:
            effect, indices, at = self[component.effect], self.indices(component), located[component.effect]
            slope = effect.slope(component.position)
            share = at.share if slope is None else at.share * slope(values)[nodes.patch, None]
            if component.covariates:
                first, width = sum(each.shape[1] for each in index), share.shape[1]
                scaled[component] = slice(first, first + width), at.share
            if (is_unknown := at.index[:, :1] < 0).any():
                weights = unknown.setdefault(effect.name, np.zeros((count, len(effect.targets))))
                weights[:, [component.position]], share = share * is_unknown, share * ~is_unknown
            index.append(indices.start + indices.step * at.index.clip(0))
            weight.append(share)
        gap = reduce(np.maximum, (each.gap for each in located.values()), np.zeros(count))
        levels = [
            UnknownLevels(self[name].covariance, weights, _numbered(self[name], nodes, values))
            for name, weights in unknown.items()
        ]
        return LatentDesign(np.hstack(index), np.hstack(weight), gap, len(located), scaled, levels)

    def covering(self, uses: Sequence[tuple[Sequence[Component], Cut]]) -> "LatentModel":
        """Return the model with each effect grown, if it can be, to reach the nodes that use it."""

        def cuts(effect: Effect) -> list[Cut]:
            return [nodes for components, nodes in uses if any(each.effect == effect.name for each in components)]

        return LatentModel(tuple(effect.covering(cuts(effect)) for effect in self.effects))

    def ceilings(self, latent: Floats) -> Iterator[Floats]:
        """Yield vectors of which, at each node, one gives an upper bound on Zu within it, for simulation by thinning.

        A slope may multiply a negative covariate, so its field is bounded from above in some, and from below in others.
        """
        components = [each for each in self.components if each.divisions]
        for signs in product(*((1, -1) if each.covariates else (1,) for each in components)):
            bound = latent.copy()
            for component, sign in zip(components, signs, strict=True):
                indices = self.indices(component)
                bound[indices] = sign * self[component.effect].ceiling(sign * latent[indices])
            yield bound

    def native(self, parameters: Parameters) -> _native.LatentPrior:
        """Return the prior N(0, Q(θ)⁻¹) of u, which finds each hyperparameter by its index among `parameters`."""
        return _native.LatentPrior(
            [
                [(factor.native, list(map(parameters.index, factor.hyperparameters))) for factor in effect.factors]
                for effect in self.effects
            ]
        )

    def draw(self, parameters: Parameters, values: Floats, rng: np.random.Generator) -> Floats:
        """Draw u from its prior, given the values of all the parameters on the link scale."""
        if not self:
            return np.empty(0)
        try:
            return self.native(parameters).draw(values, rng.standard_normal(self.size))
        except ValueError as error:
            raise InputError(f"no field has these parameters: {error}.") from None
