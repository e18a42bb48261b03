"""`Matern`, a continuous field on a mesh."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_positive
from ..space.basis import Basis, require_few_vertices
from ..space.mesh import Mesh, mesh_around, placed_mesh
from .densities import Prior
from .effects import structure_on
from .fields import Field
from .groups import Hyperparameter
from .precisions import Precision
from .study import Study

_USUAL_VERTICES = 4000
"""An automatic mesh has about this many vertices within the study."""
_MOST_SPACINGS = 10_000
_VERTEX_AREA = np.sqrt(3) / 2
"""Among equilateral triangles of side 1, each vertex stands for this area."""


@dataclass(frozen=True, eq=False)
class Matern(Field):
    """A Matérn field of smoothness 1, with SD `field.sigma`. Its correlation is 0.14 at `field.range`.

    Args:
        mesh: By default one is built: fine over the region and the surveys, with a coarse buffer around them.
        spacing: The distance between that mesh's inner vertices. By default it has about 4,000 of them.
    """

    mesh: Mesh | None = None
    _: KW_ONLY
    spacing: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.mesh, Mesh | None):
            raise InputError("mesh must be an isdm.Mesh(vertices, triangles). For a distance, use spacing=...")
        if self.spacing is not None:
            require_positive("spacing", self.spacing)
            if self.mesh is not None:
                raise InputError("give mesh or spacing, not both.")

    @property
    def arguments(self) -> dict[str, Any]:
        return {"spacing": self.spacing, "mesh": self.mesh}

    def basis(self, study: Study) -> Basis:
        if self.mesh is not None:
            elements = placed_mesh(self.mesh, study.region.frame)
            study.require_near("the mesh", elements.vertices, self.mesh.vertices, self.mesh.crs)
            return elements
        outline = study.outline(reaching=True)
        # A thin or scattered outline is thickened by the mesh, which would otherwise be far too fine.
        area = max(outline.area, outline.convex_hull.area / 10) / _VERTEX_AREA
        spacing = self.spacing or float(np.sqrt(area / _USUAL_VERTICES))
        vertices = (outline.area / _VERTEX_AREA / spacing + 2 * outline.length) / spacing
        require_few_vertices(vertices, "spacing", spacing, study.region.units)
        if spacing > study.width:
            raise InputError(f"spacing={spacing:g} is wider than the whole study. It is in {study.region.units}.")
        if study.width > _MOST_SPACINGS * spacing:
            raise InputError(
                f"the study is {study.width / spacing:.1e} times as wide as spacing={spacing:g}, and the limit is "
                f"{_MOST_SPACINGS:.0e}. It is in {study.region.units}; use a larger one."
            )
        return mesh_around(outline, spacing, study.width / 3)

    def structure(self, name: str, study: Study, basis: Basis) -> Precision:
        start = float(np.log(max(study.width / 8, 3 * basis.spacing)))
        prior = Prior("normal", location=float(np.log(study.width / 6)), scale=1.25, on_link=True)
        return structure_on(basis, Hyperparameter(f"{name}.range", role="range", start=start, link="log", prior=prior))
