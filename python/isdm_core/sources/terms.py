"""What a source compiles to: nodes, inputs, and blocks of terms. See `docs/architecture.md`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Floats, Ints, Values, floats
from ..design.groups import ParameterGroup, Submodel
from ..design.predictor import Predictor
from ..space.quadrature import Cut


@dataclass(eq=False)
class Nodes:
    """Weighted points of quadrature, at each of which a predictor is evaluated."""

    predictor: Predictor
    values: Values
    """These are the covariates of each patch of the nodes."""
    cut: Cut
    rows: Array
    """Messages name each support by this label of its row."""
    surveyed: bool = True
    """Transforms learn only from surveyed nodes. A sighting's are not, since they lie within a support that is."""

    def release(self) -> None:
        """Free the arrays, once the native problem has its own."""
        self.values, self.cut = {}, plain_cut(0)


@dataclass(frozen=True, eq=False)
class Detection:
    """A detection function over slices with these `edges`, for `Input.detection`."""

    key: str
    edges: Floats
    radial: bool
    arguments: Sequence["Input"]
    error: str | None = None
    recorded: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Input:
    """For each term, the log of the sum of weight × exp(predictor) over the bins from `start` to `end`.

    With `each`, every one of those bins is a separate input of the term.
    """

    nodes: Nodes
    start: Ints
    end: Ints
    each: bool = False
    detection: Detection | None = None

    @classmethod
    def whole(cls, nodes: Nodes) -> "Input":
        """Make an input with one term for each support."""
        slices = (len(nodes.cut.bins) - 1) // max(1, nodes.cut.supports)
        start = slices * np.arange(nodes.cut.supports)
        return cls(nodes, start, start + slices)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, terms: Array) -> "Input":
        return replace(self, start=self.start[terms], end=self.end[terms])

    def grouped(self, ends: Ints) -> "Input":
        """Make one term of each run of bins between `ends`, which takes each bin as a separate input."""
        return replace(self, start=ends[:-1], end=ends[1:], each=True)

    def weights(self) -> Floats:
        """Return each term's total weight."""
        cut = self.nodes.cut
        filled = np.flatnonzero(np.diff(cut.bins))
        per_bin = np.zeros(len(cut.bins))
        per_bin[filled + 1] = np.add.reduceat(cut.weight, cut.bins[filled])
        if (self.end - self.start == 1).all():
            return per_bin[self.end]
        return np.cumsum(per_bin)[self.end] - np.cumsum(per_bin)[self.start]


@dataclass(frozen=True, eq=False)
class Block:
    """Terms of the family `rust/src/family/<family>.rs`. `constant` is each one's part that no parameter touches."""

    family: str
    inputs: Sequence[Input]
    data: dict[str, Floats]
    options: Sequence[str] = ()
    constant: Floats | float = 0.0
    has_state: bool = False
    """If this is set, each term's derivative in its first input is the posterior probability of a hidden state."""

    def __len__(self) -> int:
        return len(self.inputs[0])

    @property
    def constants(self) -> Floats:
        return np.broadcast_to(self.constant, len(self))

    @property
    def widths(self) -> Ints:
        """Give the number of inputs that each term has."""
        return np.sum([each.end - each.start if each.each else np.ones(len(each), int) for each in self.inputs], axis=0)

    @classmethod
    def poisson(
        cls, inputs: Sequence[Input], count: ArrayLike, exposure: ArrayLike, constant: Floats | float = 0.0
    ) -> "Block":
        """Make the terms count × z − exposure × exp(z), where z is the sum of the inputs."""
        count, exposure = (floats(np.broadcast_to(values, len(inputs[0]))) for values in (count, exposure))
        return cls("poisson", inputs, {"count": count, "exposure": exposure}, constant=constant)


@dataclass(frozen=True)
class Scale:
    """What a source says about how many animals there are.

    An `"absolute"` source measures that. A `"nominal"` one pins the intercept, but in an arbitrary unit.
    Either kind gives way to `factor`, if that formula can add a constant to every row.
    """

    kind: Literal["absolute", "nominal"]
    log_rate: float
    """The search starts from this rough log intensity, which takes the factor as 1."""
    factor: Submodel | None = None
    probability: bool = False
    """If this is set, the factor is a probability on the logit scale. Otherwise it is on the log scale."""
    when_held: Sequence[Block] = ()
    """These blocks replace the source's own when the factor is held at 1, if they differ."""
    rates: Mapping[ParameterGroup, float] = field(default_factory=dict)
    """These parameters are added to log intensity, and each has a rough value of that sum."""


def plain_cut(patches: int) -> Cut:
    """Return one support, bin and node of weight 1 for each patch."""
    steps = np.arange(patches + 1)
    return Cut(
        {}, steps, steps, steps[:-1].astype(np.uint32), np.ones(patches), np.empty(0, np.float32), np.empty((0, 2))
    )
