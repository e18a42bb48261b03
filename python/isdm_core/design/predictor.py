"""The linear predictor η = Xβ + Zu. Fitting, prediction and simulation all take X and Z from here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Ints, Values
from ..errors import InputError
from ..space.divisions import Division
from ..space.quadrature import Cut
from .formula import Formula
from .groups import Component, ParameterGroup
from .latent import LatentDesign, LatentModel
from .parameters import Parameters


@dataclass(frozen=True)
class Design:
    """X and Z at some nodes."""

    nodes: Cut
    fixed: Floats
    """X has a row for each patch of the nodes, and a column for each coefficient."""
    indices: Ints
    """These are the coefficients' indices in the parameter vector."""
    latent: LatentDesign
    parameters: Parameters

    def fixed_part(self, parameters: Floats) -> Floats:
        """Return Xβ at each node, for a parameter vector on the link scale or for each column of a matrix of them."""
        return (self.fixed @ parameters[self.indices])[self.nodes.patch]

    def value(self, parameters: Floats, latent: Floats) -> Floats:
        """Return η at each node."""
        return self.fixed_part(parameters) + self.latent.times(latent)


@dataclass(frozen=True)
class Predictor:
    """A sum of formulas and of components of latent effects."""

    groups: tuple[ParameterGroup, ...]
    components: tuple[Component, ...]

    @classmethod
    def of(cls, *groups: ParameterGroup, plus: Sequence[Component] = ()) -> Self:
        """Sum the groups' formulas, the latent effects that belong to them, and any further components."""
        return cls(groups, (*(component for group in groups for component in group.latent), *plus))

    @property
    def variables(self) -> tuple[str, ...]:
        """List the covariates that are needed to evaluate it."""
        multiplied = (name for component in self.components for name in (*component.covariates, *component.grouping))
        return tuple(dict.fromkeys([*(name for group in self.groups for name in group.variables), *multiplied]))

    @property
    def divisions(self) -> list[Division]:
        """List the cells and meshes at which supports must be cut, besides those of the layers."""
        return list(dict.fromkeys(division for component in self.components for division in component.divisions))

    def fixed_columns(self, formulas: Mapping[str, Formula], values: Values) -> dict[ParameterGroup, list[Floats]]:
        """Return each group's columns of X, with a value for each patch. Intercepts have no column."""
        return {group: formulas[group.name].design(values) for group in self.groups}

    def latent_design(self, latent: LatentModel, nodes: Cut, values: Values) -> LatentDesign:
        """Return Z at nodes that were cut at `divisions`, whose patches have these covariates."""
        return latent.design(self.components, nodes, values)

    def design(self, parameters: Parameters, latent: LatentModel, nodes: Cut, values: Values) -> Design:
        """Return X, with its intercepts, and Z."""
        coefficients = [parameters.groups[group] for group in self.groups]
        indices = np.concatenate([np.arange(len(parameters))[each.indices] for each in coefficients])
        fixed, columns = (
            np.ones((nodes.patches[-1], len(indices)), order="F"),
            self.fixed_columns(parameters.formulas, values),
        )
        for each in coefficients:
            for index, term, column in zip(each.columns, each.formula.columns, columns[each.group], strict=True):
                if not np.isfinite(column[nodes.patch]).all():
                    raise InputError(
                        f"the term '{term}' is not a finite number everywhere here. Leave those places out."
                    )
                fixed[:, indices.tolist().index(index)] = np.nan_to_num(column)
        design = self.latent_design(latent, nodes, values)
        for component, (entries, _) in design.scaled.items():
            if not np.isfinite(design.weight[:, entries]).all():
                raise InputError(
                    f"the term '{component.effect}' is not a finite number everywhere here. Leave those places out."
                )
        return Design(nodes, fixed, indices, design, parameters)
