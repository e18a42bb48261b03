"""`model.truth`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..compiler.model import CompiledModel
from ..prediction.effect_tables import level_table
from ..prediction.points import predict
from ..prediction.surface import Surface
from ..prediction.totals import abundance
from ..saving.model import pack_model, unpack_model
from ..space.argument_types import PointsLike


@dataclass(frozen=True, eq=False, repr=False)
class Truth(Mapping[str, Any]):
    """What simulated data were drawn from. Its entries can be read as attributes or by key.

    Attributes:
        params: The parameters, by name.
        field: The drawn field at each cell or vertex, with a column for each component if there are several. Of
            several fields it is the main one. If that has `time`, its second axis is of the periods.
        occupancy: For each source that has states, whether each site is occupied. An occupancy model's sites are all
            under `"occupancy"`.
    """

    _KEYS = ("params", "field", "occupancy", "total")

    params: dict[str, float]
    field: Floats | None
    occupancy: dict[str, pd.Series]
    _surface: Surface

    @classmethod
    def of(cls, model: CompiledModel) -> Self:
        values, field = model.specification.truth, None
        assert values is not None
        for effect in model.latent.fields[:1]:
            columns = [values.latent[model.latent.indices(effect.component(k))] for k in range(len(effect.labels))]
            columns = columns if effect.times is None else [each.reshape(-1, effect.surfaces) for each in columns]
            field = np.stack(columns, axis=-1) if len(columns) > 1 else columns[0]
        return cls(values.params, field, values.occupancy, Surface.exactly(model, values.parameters, values.latent))

    @cached_property
    def effects(self) -> pd.Series:
        """The drawn value of each level of each random effect, with the index of `Fit.effects`."""
        return level_table(self._surface, None, 0.95)["estimate"].rename("value")

    def predict(
        self, points: PointsLike | None = None, per: str | None = None, *, measured: Sequence[str] = ()
    ) -> pd.Series:
        """The true intensity or occupancy at points, with the arguments of `Fit.predict`."""
        return predict(self._surface, points, per, 0.95, measured)["mean"].rename("value")

    @cached_property
    def total(self) -> float | pd.Series | None:
        """The expected number in the region, or `None` where the model has no region to sum over.

        In a model with time it is a series, by period.
        """
        if self._surface.link or not self._surface.is_mappable:
            return None
        totals = abundance(self._surface)["estimate"].rename("value")
        return totals if self._surface.periods else float(totals.iloc[0])

    def __iter__(self) -> Iterator[str]:
        return iter(self._KEYS)

    def __len__(self) -> int:
        return len(self._KEYS)

    def __getitem__(self, key: str) -> Any:
        if key not in self._KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __repr__(self) -> str:
        return f"Truth(params={self.params!r}, field={self.field!r}, occupancy={self.occupancy!r})"

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (pack_model(self._surface.model),)


def _unpickled(packed: bytes) -> Truth:
    return Truth.of(unpack_model(packed))
