"""The latent Gaussian model: all of a model's effects, stacked into one vector u with a block-diagonal precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from .. import _native
from ..arrays import Bools, Floats, Ints, Values
from ..errors import InputError
from ..space.basis import ROUNDING_GAP
from ..space.quadrature import Cut
from .effects import Effect, SpatialField
from .groups import Component, Hyperparameter
from .parameters import Parameters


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
        for component in components:
            indices = self.indices(component)
            index.append(indices.start + indices.step * located[component.effect].index)
            weight.append(located[component.effect].share)
        gap = reduce(np.maximum, (each.gap for each in located.values()), np.zeros(count))
        return LatentDesign(np.hstack(index), np.hstack(weight), gap, len(located))

    def covering(self, uses: Sequence[tuple[Sequence[Component], Cut]]) -> "LatentModel":
        """Return the model with each effect grown, if it can be, to reach the nodes that use it."""

        def cuts(effect: Effect) -> list[Cut]:
            return [nodes for components, nodes in uses if any(each.effect == effect.name for each in components)]

        return LatentModel(tuple(effect.covering(cuts(effect)) for effect in self.effects))

    def ceiling(self, latent: Floats) -> Floats:
        """Return a vector that gives each node an upper bound on Zu within it, for simulation by thinning."""
        bound = np.empty(len(latent))
        for component in self.components:
            bound[self.indices(component)] = self[component.effect].ceiling(latent[self.indices(component)])
        return bound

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
