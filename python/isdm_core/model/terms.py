"""What a source compiles to: coefficients, nodes, and blocks of terms. See `docs/architecture.md`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..arrays import Array, Floats, Ints, Values, floats
from ..space.quadrature import Cut
from .syntax import Syntax, parse

Link = Literal["identity", "log", "logit", "atanh"]
INVERSE_LINKS: dict[str, Callable[[Floats | float], Floats]] = {"logit": special.expit, "probit": special.ndtr}
"""The choices of `link`, for a predictor that gives a probability."""

_ONE = parse("~ 1")


@dataclass(frozen=True, eq=False)
class Effects:
    """The coefficients of one formula, called `<name>.<term>`, or one lone parameter called `<name>`."""

    name: str
    syntax: Syntax = _ONE
    start: float = 0.0
    """Where the predictor starts, on its linear scale."""
    lone: bool = False
    link: Link = "identity"
    """A lone parameter is estimated on this scale, and reported on the natural one."""
    limit: str | None = None
    """What it means if a lone parameter runs to the end of its range, where that leaves a sound model."""
    upwards: bool = False
    """Whether that end is the upper one."""
    doubt: float = np.inf
    """The SE, on the linear scale, above which the estimate is not to be relied on."""
    bounded: bool = False
    """Whether the predictor gives a probability, so that its default prior must be narrower."""

    def reached(self, linear: float) -> bool:
        """Whether a runaway estimate went towards `limit`."""
        return (linear > self.start) == self.upwards


@dataclass(eq=False)
class Nodes:
    """Weighted linear predictors: each node sums the `parts`, evaluated at the values of its patch."""

    parts: Sequence[tuple[Effects, Values]]
    cut: Cut
    rows: Array
    """The row label of each support, for messages."""
    surveyed: bool = True
    """Whether transforms learn from these nodes. Sightings lie within supports that already count."""
    components: tuple[str, ...] = ()
    """Those of the field that each node adds to its predictor."""

    def release(self) -> None:
        """Free the arrays, once the native problem has its own."""
        self.parts, self.cut = (), plain_cut(0)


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
        """One term for each support."""
        slices = (len(nodes.cut.bins) - 1) // max(1, nodes.cut.supports)
        start = slices * np.arange(nodes.cut.supports)
        return cls(nodes, start, start + slices)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, terms: Array) -> "Input":
        return replace(self, start=self.start[terms], end=self.end[terms])

    def grouped(self, ends: Ints) -> "Input":
        """One term for each run of bins between `ends`, which takes each of them as a separate input."""
        return replace(self, start=ends[:-1], end=ends[1:], each=True)

    def weights(self) -> Floats:
        """Each term's total weight."""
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
    """Whether each term's slope in its first input is the probability of a hidden state, for the fit to report."""

    def __len__(self) -> int:
        return len(self.inputs[0])

    @property
    def constants(self) -> Floats:
        return np.broadcast_to(self.constant, len(self))

    @property
    def widths(self) -> Ints:
        """How many inputs each term has."""
        return np.sum([each.end - each.start if each.each else np.ones(len(each), int) for each in self.inputs], axis=0)

    @classmethod
    def poisson(
        cls, inputs: Sequence[Input], count: ArrayLike, exposure: ArrayLike, constant: Floats | float = 0.0
    ) -> "Block":
        """count × z − exposure × exp(z), where z is the sum of the inputs."""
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
    """A rough log intensity, with the factor at 1, to start from."""
    factor: Effects | None = None
    probability: bool = False
    """Whether the factor is a probability on the logit scale, rather than on the log scale."""
    when_held: Sequence[Block] = ()
    """The source's blocks when the factor is held at 1, if they differ."""
    rates: Mapping[Effects, float] = field(default_factory=dict)
    """Parameters that are added to log intensity, each with a rough value of that sum."""


def plain_cut(patches: int) -> Cut:
    """One support, bin and node of weight 1 for each patch."""
    steps = np.arange(patches + 1)
    return Cut(
        {}, steps, steps, steps[:-1].astype(np.uint32), np.ones(patches), np.empty(0, np.float32), np.empty((0, 2))
    )
