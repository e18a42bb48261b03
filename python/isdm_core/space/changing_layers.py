"""Covariate layers that change through time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from ..arrays import Array, Bounds, Floats, Ints
from ..errors import InputError, listing
from ..io.steps import Steps
from .divisions import Division
from .frame import Frame
from .layers import Layer, RasterLayer
from .periods import Label, Periods
from .step_means import Footprints, cells_key, combined, footprints

_WHOLE_SHARE = 0.99
"""Steps that cover this share of a period cover it all. A calendar with no leap day falls short by less."""
_MOST_SCHEDULES = 2


@dataclass(frozen=True)
class WithoutTime:
    """What takes the place of a changing layer in a model with no time."""

    layers: Mapping[str, Layer]
    warning: str | None = None
    note: str | None = None


def steps_of(periods: Periods) -> Steps:
    """Return periods as steps, to be compared with a layer's."""
    if (days := periods.days) is None:
        return Steps(np.array(periods.ordinals, float), np.array(periods.ordinals) + 1.0, is_dated=False)
    return Steps(days[0].astype(np.int64).astype(float), days[1].astype(np.int64).astype(float))


@dataclass(eq=False)
class _Schedule:
    """A layer in each of some periods, and what is amiss with its steps in those periods."""

    layers: list[Layer | None] = field(default_factory=list)
    lacking: list[Label] = field(default_factory=list)
    on_several_grids: list[Label] = field(default_factory=list)
    overlapping: list[Label] = field(default_factory=list)
    partly_covered: dict[Label, float] = field(default_factory=dict)
    is_averaged: bool = False
    is_borrowed: bool = False
    """If this is set, a lone step serves periods that do not hold its date."""
    footprints: Footprints | None = None


@dataclass(frozen=True, eq=False)
class ChangingLayer:
    """A layer with values for each of some steps in time.

    It also serves as a `Layer` for all that does not depend on time: its finest division, labels, bounds and footprint.
    """

    name: str
    steps: Steps
    layers: Sequence[Layer] = field(repr=False)
    """There is one for each step. Values are read from their rasters and never through them, so they keep none."""
    without_time: WithoutTime | None = None
    """With none, a model with no time cannot use the layer."""
    fault: str | None = None
    """These words say why a model with time cannot use the layer either. Its steps then mean nothing."""
    doubt: str | None = None
    """A model with time that uses the layer is warned in these words."""
    is_saved: bool = False
    """If this is set, the steps are the periods of a saved fit, whose notes already describe the layer."""

    def __getstate__(self) -> dict[str, object]:
        """Leave out what was worked out, which holds values that were read and the identities of objects."""
        return {key: value for key, value in vars(self).items() if key in self.__dataclass_fields__}

    @cached_property
    def _keys(self) -> list[Hashable]:
        return [cells_key(layer) for layer in self.layers]

    @cached_property
    def _grids(self) -> dict[Hashable, Layer]:
        grids: dict[Hashable, Layer] = {}
        for key, layer in zip(self._keys, self.layers, strict=True):
            grids.setdefault(key, layer)
        return grids

    @property
    def grids(self) -> list[Layer]:
        """List one step for each of the distinct sets of cells that the steps have."""
        return list(self._grids.values())

    @cached_property
    def finest(self) -> Layer:
        return min(self.grids, key=lambda layer: layer.division.cell_area)

    @property
    def division(self) -> Division:
        return self.finest.division

    @property
    def labels(self) -> Array | None:
        return self.layers[0].labels

    @cached_property
    def bounds(self) -> Bounds:
        boxes = np.array([layer.bounds for layer in self.grids])
        (west, south), (east, north) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
        return west, south, east, north

    @property
    def needs_time(self) -> InputError:
        return InputError(
            f"covariate '{self.name}' changes through time, but the sources have no time. Give each its time, as in "
            'time="year", or give the layer of one period.'
        )

    def values(self, cells: Ints) -> Floats:
        raise self.needs_time

    def nearest(self, cells: Ints, xy: Floats | None, anywhere: bool) -> Floats:
        raise self.needs_time

    def footprint(self) -> shapely.Geometry:
        """Return where any step has values."""
        return self._footprint

    @cached_property
    def _footprint(self) -> shapely.Geometry:
        if self.without_time is not None and self.name in self.without_time.layers and len(self.grids) == 1:
            return self.without_time.layers[self.name].footprint()
        steps = zip(self._keys, self.layers, strict=True)
        return footprints(
            [combined([each], np.ones(1), False, self._grids[key], len(self.layers)) for key, each in steps]
        )[0]

    def footprints(self, periods: Periods, is_class: bool) -> Footprints:
        """Return where the layer has values in any, and in all, of those periods that it has."""
        schedule = self._schedule(periods, is_class)
        if schedule.footprints is None:
            layers = [layer for layer in dict.fromkeys(schedule.layers) if layer is not None]
            schedule.footprints = footprints(layers) if layers else Footprints(self.footprint(), self.footprint(), [])
        return schedule.footprints

    def empty_periods(self, periods: Periods, is_class: bool) -> list[Label]:
        """Return the labels of the periods in which every cell is a gap. This reads all of the layer."""
        empty, layers = self.footprints(periods, is_class).empty, self._schedule(periods, is_class).layers
        return [label for label, layer in zip(periods.labels, layers, strict=True) if layer in empty]

    def in_frame(self, frame: Frame) -> Self:
        """Return a layer of rasters as it lies in another frame."""
        return replace(
            self, layers=[replace(each, frame=frame) for each in self.layers if isinstance(each, RasterLayer)]
        )

    def during(self, periods: Periods, position: int, is_class: bool = False) -> Layer:
        """Return the layer in one of the periods. It reads nothing until its values are asked for."""
        if (layer := self._schedule(periods, is_class).layers[position]) is None:
            self.require(periods, is_class)
        assert layer is not None
        return layer

    def require(self, periods: Periods, is_class: bool = False) -> None:
        """Refuse periods for which the layer has no values."""
        schedule, subject = self._schedule(periods, is_class), f"covariate '{self.name}'"
        if self.fault is not None:
            raise InputError(f"{subject}: {self.fault}")
        if schedule.lacking:
            noun = periods.noun + "s" * (len(schedule.lacking) > 1)
            kinds = ("whole numbers that are not years", "years or dates")
            remedy = "Extend the layer, or leave out those periods and their rows."
            if self.steps.is_dated != (periods.unit is not None):
                remedy = f"Its times are {kinds[self.steps.is_dated]}, unlike the model's. Use one kind."
            elif self.is_saved:
                remedy = "It was saved for a fit's periods only. Make a new Region."
            elif len(self.steps) == 1:
                remedy += " To use it in every period, give it with no time."
            raise InputError(
                f"{subject} lacks the {noun} {listing(schedule.lacking, 12)}. It has {self.steps.describe()}. {remedy}"
            )
        if schedule.on_several_grids:
            raise InputError(
                f"{subject} has steps with different cells within {listing(schedule.on_several_grids)}, which "
                "cannot be averaged. Put the steps of each period on one grid, or use shorter periods."
            )

    def averages(self, periods: Periods, is_class: bool) -> bool:
        """Say whether any period has several steps."""
        return self._schedule(periods, is_class).is_averaged

    def doubts(self, periods: Periods, is_class: bool) -> list[str]:
        """Return warnings of how the steps meet the periods."""
        schedule, doubts = self._schedule(periods, is_class), [self.doubt] if self.doubt else []
        if schedule.is_borrowed:
            doubts.append(f"covariate '{self.name}' has one step, with no bounds, which serves in every period.")
        if shares := schedule.partly_covered:
            parts = listing((f"{label} ({max(share, 0.01):.0%})" for label, share in shares.items()), 4)
            doubts.append(
                f"the steps of covariate '{self.name}' cover only part of {parts}, and that part stands for the whole "
                f"{periods.noun}. If that is not meant, extend the layer."
            )
        if schedule.overlapping:
            doubts.append(
                f"the steps of covariate '{self.name}' overlap in {listing(schedule.overlapping, 4)}, where they are "
                "averaged. If that is not meant, correct their times."
            )
        return doubts

    def note(self, periods: Periods, is_class: bool) -> str | None:
        """Return a sentence that tells the summary what was made of the steps, if the layer can be used."""
        schedule = self._schedule(periods, is_class)
        if self.is_saved or self._is_timeless or None in schedule.layers:
            return None
        text = f"covariate '{self.name}' has {self.steps.describe()}"
        text += f", each taken to stand for {self.steps.rule}." if self.steps.rule else "."
        how = "commonest class" if is_class or self.labels is not None else "mean"
        averaged = f" In each {periods.noun}, a cell has the {how} of the steps in which it has a value."
        return text + averaged * schedule.is_averaged

    @property
    def _is_timeless(self) -> bool:
        """Say whether it is a lone step with no bounds, as layers that never change often are in NetCDF files."""
        is_alone = self.without_time is not None and self.without_time.note is None
        return len(self.steps) == 1 and is_alone and self.steps.rule is not None

    @cached_property
    def _schedules(self) -> dict[tuple[Periods, bool], _Schedule]:
        return {}

    def _schedule(self, periods: Periods, is_class: bool) -> _Schedule:
        key = periods, is_class or self.labels is not None
        if (schedule := self._schedules.get(key)) is None:
            if len(self._schedules) >= _MOST_SCHEDULES:
                self._schedules.clear()
            self._schedules[key] = schedule = self._scheduled(*key)
        return schedule

    def _scheduled(self, periods: Periods, is_class: bool) -> _Schedule:
        wanted, steps, schedule = steps_of(periods), self.steps, _Schedule()
        if self.fault is not None or (steps.is_dated != wanted.is_dated and not self._is_timeless):
            return _Schedule([None] * len(periods), lacking=list(periods.labels))
        chosen: list[tuple[tuple[int, ...], Floats] | None] = []
        for label, start, end in zip(periods.labels, wanted.start, wanted.end, strict=True):
            held = np.flatnonzero((steps.start < end) & (steps.end > start))
            held = held[np.argsort(steps.start[held], kind="stable")]
            first, last = np.maximum(steps.start[held], start), np.minimum(steps.end[held], end)
            reached = np.maximum.accumulate(np.append(start, last))
            share = (reached[1:] - np.maximum(first, reached[:-1])).clip(0).sum() / (end - start)
            if self._is_timeless:
                schedule.is_borrowed |= not len(held)
                chosen.append(((0,), np.ones(1)))
            # The end of a step that spills over from another period does not make up for a missing one.
            elif share < 0.5 and not ((steps.middle[held] >= start) & (steps.middle[held] < end)).any():
                schedule.lacking.append(label)
                chosen.append(None)
            elif len({self._keys[k] for k in held}) > 1:
                schedule.on_several_grids.append(label)
                chosen.append(None)
            else:
                schedule.partly_covered |= {label: share} if share < _WHOLE_SHARE else {}
                schedule.overlapping += [label] * bool((last - first).sum() * _WHOLE_SHARE > share * (end - start))
                schedule.is_averaged |= len(held) > 1
                chosen.append((tuple(held.tolist()), last - first))
        return replace(schedule, layers=self._layers_of(chosen, is_class))

    def _layers_of(self, chosen: Sequence[tuple[tuple[int, ...], Floats] | None], is_class: bool) -> list[Layer | None]:
        """Return each period's layer from its steps and their weights. Periods within one step share a layer."""
        keys = [
            each and (id(self.layers[each[0][0]]) if len(each[0]) == 1 else -1 - position)
            for position, each in enumerate(chosen)
        ]
        made: dict[Hashable, Layer] = {}
        among = len(set(keys))
        for key, each in zip(keys, chosen, strict=True):
            if each is not None and key not in made:
                held, weights = each
                like = self._grids[self._keys[held[0]]]
                made[key] = combined([self.layers[k] for k in held], weights, is_class, like, among)
        return [made.get(key) for key in keys]


def grids_of(layer: Layer) -> list[Layer]:
    """Return a layer that does not change, or else one step for each set of cells that the layer has."""
    return layer.grids if isinstance(layer, ChangingLayer) else [layer]
