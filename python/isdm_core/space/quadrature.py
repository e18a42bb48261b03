"""Cuts supports into weighted nodes, so that an integral over a support is a weighted sum.

A *patch* is the part of a support that lies in one cell of every division. A *bin* is one slice of distance from a
support's point or line. A *node* is the part of a patch that lies in one bin.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from .. import _native
from ..arrays import Array, Bools, Floats, Ints, floats, offsets, owners, runs
from ..digests import shared
from ..errors import InputError
from .divisions import Division, Triangles
from .supports import Shape, Supports

WHOLE = np.array([0.0, 1.0])
MOST_NODES = 200_000_000
MOST_SUMMED = 10_000_000_000
"""Totals and maps may sum this many cells. They take them a tile at a time, so time limits them and memory does not."""


@dataclass(frozen=True)
class Cut:
    """The patches, bins and nodes of some supports."""

    cells: dict[Division, Ints]
    """The cell of each patch, in each division."""
    patches: Ints
    """Where each support's patches start, and where the last ends."""
    bins: Ints
    """Where each bin's nodes start, and where the last ends. Every support has the same number of bins."""
    patch: NDArray[np.uint32]
    """The patch of each node."""
    weight: Floats
    """The area or length of each node, or 1 for a point, times its support's factor."""
    tilt: NDArray[np.float32]
    """Each node's mean position across its bin, from -1 at the near edge to 1 at the far one, on the scale on which
    area is uniform. It is empty unless the supports were sliced."""
    centroid: Floats
    """The centroid of each node. It is empty unless a division has triangles or centroids were asked for."""

    @property
    def supports(self) -> int:
        return len(self.patches) - 1

    @property
    def node_offsets(self) -> Ints:
        """Returns where each support's nodes start, and where the last ends."""
        return self.bins[:: (len(self.bins) - 1) // self.supports] if self.supports else self.bins

    def supports_of(self, patches: Array) -> Ints:
        return np.searchsorted(self.patches, patches, side="right") - 1

    def keeping(self, nodes: Bools) -> "Cut":
        kept = {
            name: values[nodes]
            for name in ("patch", "weight", "tilt", "centroid")
            if len(values := getattr(self, name))
        }
        return replace(self, bins=offsets(nodes)[self.bins], **kept)

    def gathered(self, support: Ints, factor: Floats, ends: Ints) -> tuple["Cut", Ints]:
        """Returns new supports that are made of copies of these, and the copy that each new patch belongs to.

        Copy k is of `support[k]`, with its weights times `factor[k]`. `ends` are the offsets of each new one's copies.
        """
        slices, counts = (len(self.bins) - 1) // max(1, self.supports), np.diff(self.patches)[support]
        require_few_cells(
            "over all their periods, the supports cover", np.diff(self.node_offsets)[support].sum(), MOST_NODES
        )
        copy, within = np.divmod(np.arange(len(support) * slices), slices)
        new_bin = owners(ends)[copy] * slices + within
        order = np.argsort(new_bin, kind="stable")
        copy, old_bin = copy[order], (support[copy] * slices + within)[order]
        sizes, first_patch = np.diff(self.bins)[old_bin], offsets(counts)
        node, copy = runs(self.bins[old_bin], sizes), np.repeat(copy, sizes)
        old_patch = runs(self.patches[support], counts)
        nodes = Cut(
            {division: cells[old_patch] for division, cells in self.cells.items()},
            first_patch[ends],
            offsets(sizes)[offsets(np.repeat(np.diff(ends), slices))],
            (self.patch[node] + (first_patch[:-1] - self.patches[support])[copy]).astype(np.uint32),
            self.weight[node] * factor[copy],
            self.tilt[node] if len(self.tilt) else self.tilt,
            self.centroid[node] if len(self.centroid) else self.centroid,
        )
        return nodes, owners(first_patch)


def cut(supports: Supports, divisions: Iterable[Division], edges: Floats = WHOLE, centroids: bool = False) -> Cut:
    """Cuts supports by every division, and discs and strips also at `edges`, which are shares of their radius."""
    divisions = sorted(dict.fromkeys(divisions), key=lambda each: (not isinstance(each, Triangles), -each.cell_area))
    centroids = centroids or any(isinstance(division, Triangles) for division in divisions)
    if supports.drawn and divisions:
        if supports.anchor is None:
            raise InputError("the table has no coordinates, so it cannot be placed on the region.")
        whole, at = cut(supports, [], edges), cut(Supports.of(supports.anchor), divisions, centroids=centroids)
        owner = owners(whole.patches)
        centroid = at.centroid[owner[whole.patch]] if centroids else at.centroid
        return replace(whole, cells={key: cells[owner] for key, cells in at.cells.items()}, centroid=centroid)

    cells, *rest = _nodes(supports.during(None), divisions, edges, centroids)
    return Cut({division: cells[k :: len(divisions)] for k, division in enumerate(divisions)}, *rest)


def cut_through_time(
    supports: Supports, divisions: Iterable[Division], edges: Floats = WHOLE, centroids: bool = False
) -> tuple[Cut, Ints]:
    """Cuts supports as `cut` does, and also at their periods. Returns the position of each patch's period too.

    A shape is cut once, however many periods it spans and however many rows revisit it.
    """
    assert supports.timing is not None
    shares, first, shape = supports.timing.shares, *_distinct_shapes(supports)
    if shares.nnz == len(first):
        nodes = cut(supports, divisions, edges, centroids)
        return nodes, supports.timing.first[owners(nodes.patches)]
    row, distinct = owners(shares.indptr), replace(supports.during(None)[first], factor=np.ones(len(first)))
    nodes, copy = cut(distinct, divisions, edges, centroids).gathered(
        shape[row], shares.data * supports.factor[row], shares.indptr.astype(np.int64)
    )
    return nodes, shares.indices[copy].astype(np.int64)


def _distinct_shapes(supports: Supports) -> tuple[Ints, Ints]:
    """Returns the first support of each distinct shape, and each support's position among those."""
    if supports.drawn or (supports.shape == Shape.POINTS).all():  # These cost less to cut than to compare.
        return np.arange(len(supports)), np.arange(len(supports))
    marks = pd.DataFrame({"wkb": shapely.to_wkb(supports.geometry), "kind": supports.shape, "radius": supports.radius})
    shape = marks.groupby(list(marks), sort=False).ngroup().to_numpy()
    return np.unique(shape, return_index=True)[1], shape


@shared
def _nodes(supports: Supports, divisions: Sequence[Division], edges: Floats, centroids: bool) -> tuple[Array, ...]:
    """Returns the patches' cells, interleaved over the divisions, followed by the other fields of a `Cut`."""
    partitions = []
    if divisions and len(supports):
        _require_few_nodes(supports, min(division.cell_area for division in divisions), len(edges) - 1)
        boxes = supports.boxes()
        partitions = [division.partition(boxes) for division in divisions]
    cells, patch_ends, bin_ends, patch, weight, tilt, centroid = _native.cut(
        np.ascontiguousarray(supports.shape),
        floats(supports.radius),
        (*supports.paths(), floats(supports.indicatrices())),
        partitions,
        floats(edges),
        centroids,
    )
    nodes = Cut({}, np.append(0, patch_ends), np.append(0, bin_ends), patch, weight, tilt, centroid.reshape(-1, 2))
    if (supports.factor != 1).any():
        weight *= np.repeat(supports.factor, np.diff(nodes.node_offsets))
    return cells, nodes.patches, nodes.bins, patch, weight, tilt, nodes.centroid


def _require_few_nodes(supports: Supports, cell_area: float, slices: int) -> None:
    sizes = supports.sizes()
    edge = np.where(supports.is_areal, shapely.length(supports.geometry) + supports.radius, sizes)
    edge[supports.shape == Shape.POINTS] = 0
    estimate = sizes[supports.is_areal].sum() / cell_area + slices * edge.sum() / np.sqrt(cell_area)
    require_few_cells("the supports cover", estimate, MOST_NODES)


def require_few_cells(subject: str, estimate: float, most: int) -> None:
    if not estimate <= most:
        raise InputError(
            f"{subject} about {estimate:.1e} cells, and the limit is {most:.0e}. "
            "Check the units of the coordinates and radii, or use coarser layers or a smaller region."
        )
