"""`Matern`, a continuous field on a mesh."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..errors import InputError, about, require_positive
from ..io.tables import has_geometry
from ..space.argument_types import PolygonsLike
from ..space.barrier_mesh import BarrierElements
from ..space.basis import Basis, require_few_vertices
from ..space.mesh import VERTEX_AREA, Elements, Mesh, mesh_around, placed_mesh
from ..space.polygon_tables import loaded
from .barrier import Barrier
from .densities import Prior
from .fields import Field
from .groups import Hyperparameter
from .precisions import SPDE, AnisotropicSPDE, BarrierSPDE, Precision
from .study import Study

_USUAL_VERTICES = 4000
"""An automatic mesh has about this many vertices within the study."""
_USUAL_VALUES, _FEWEST_VERTICES = 8000, 300
"""For a field through time it has fewer, so as to have about this many values in all, but never under this many."""
_MOST_SPACINGS = 10_000
_FIRST_ANISOTROPY = 1.5
"""The search starts away from 1, where the angle would have no gradient."""
_LOG_ANISOTROPY_SD = 1.0
"""The default prior of the log ratio is half-normal with this scale, so a ratio above 7 has probability 0.05."""


@dataclass(frozen=True, eq=False)
class Matern(Field):
    """A Matérn field of smoothness 1, with SD `field.sigma`. Its correlation is 0.14 at `field.range`.

    Args:
        mesh: By default one is built: fine over the region and the surveys, with a coarse buffer around them.
        spacing: The distance between that mesh's inner vertices. By default it has about 4,000 of them, or fewer if
            a field on it has a surface for each of many periods.
        anisotropic: Whether the field may reach further along one axis. `field.anisotropy` is the long reach over the
            short one, and `field.angle` the long axis, in degrees anticlockwise from the x axis of the region's CRS.
            The range is the geometric mean of the two reaches.
        barrier: Polygons across which the field does not reach, such as the land in a marine study. The SD and the
            range are those of open water. No survey may lie on them.
    """

    mesh: Mesh | None = None
    _: KW_ONLY
    spacing: float | None = None
    anisotropic: bool = False
    barrier: PolygonsLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.mesh, Mesh | None):
            raise InputError("mesh must be an isdm.Mesh(vertices, triangles). For a distance, use spacing=...")
        if self.spacing is not None:
            require_positive("spacing", self.spacing)
            if self.mesh is not None:
                raise InputError("give mesh or spacing, not both.")
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise InputError(
                f"anisotropic must be True or False, not {self.anisotropic!r}. To give the ratio or the angle a known "
                "value, use fixed."
            )
        if isinstance(self.barrier, bool | int | float):
            raise InputError("barrier must be polygons: a path, a GeoDataFrame or a Shapely geometry.")

    @cached_property
    def loaded_barrier(self) -> Any:
        """Give `barrier`, with any file read, and without any columns but its geometry."""
        with about("barrier"):
            table = loaded(self.barrier)
        return table[[table.geometry.name]] if isinstance(table, pd.DataFrame) and has_geometry(table) else table

    @property
    def arguments(self) -> dict[str, Any]:
        # An argument at its default is left out, so that a batch still knows the fits that it saved without it.
        further = {"anisotropic": bool(self.anisotropic) or None, "barrier": self.loaded_barrier}
        return {"spacing": self.spacing, "mesh": self.mesh} | {
            key: each for key, each in further.items() if each is not None
        }

    def __repr__(self) -> str:
        shown = (f"{name}={'<polygons>' if name == 'barrier' else repr(value)}" for name, value in self.given.items())
        return f"Matern({', '.join(shown)})"

    def basis(self, study: Study) -> Basis:
        barrier = None if self.barrier is None else Barrier.placed(self.loaded_barrier, study)
        if self.mesh is not None:
            elements = placed_mesh(self.mesh, study.region.frame)
            study.require_near("the mesh", elements.vertices, self.mesh.vertices, self.mesh.crs)
            return elements if barrier is None else barrier.laid_on(elements)
        outline = study.outline(reaching=True)
        if barrier is None:
            return mesh_around(outline, self._spacing(outline, study), study.width / 3)
        spacing = self._spacing(barrier.water, study)
        return barrier.followed_by(mesh_around(barrier.water, spacing, study.width / 3, outline), spacing)

    def _spacing(self, outline: shapely.Geometry, study: Study) -> float:
        """Return the spacing of an automatic mesh that is fine over this outline."""
        # A thin or scattered outline is thickened by the mesh, which would otherwise be far too fine.
        area = max(outline.area, outline.convex_hull.area / 10) / VERTEX_AREA
        spacing = self.spacing or float(
            np.sqrt(area / np.clip(_USUAL_VALUES / study.surfaces, _FEWEST_VERTICES, _USUAL_VERTICES))
        )
        vertices = (outline.area / VERTEX_AREA / spacing + 2 * outline.length) / spacing
        require_few_vertices(vertices, "spacing", spacing, study.region.units)
        if spacing > study.width:
            raise InputError(f"spacing={spacing:g} is wider than the whole study. It is in {study.region.units}.")
        if study.width > _MOST_SPACINGS * spacing:
            raise InputError(
                f"the study is {study.width / spacing:.1e} times as wide as spacing={spacing:g}, and the limit is "
                f"{_MOST_SPACINGS:.0e}. It is in {study.region.units}; use a larger one."
            )
        return spacing

    def structure(self, name: str, study: Study, basis: Basis) -> Precision:
        assert isinstance(basis, Elements)
        start = float(np.log(max(study.width / 8, 3 * basis.spacing)))
        prior = Prior("normal", location=float(np.log(study.width / 6)), scale=1.25, on_link=True)
        reach = Hyperparameter(f"{name}.range", role="range", start=start, link="log", prior=prior)
        common = len(basis.vertices), basis.vertices, basis.triangles, reach
        fractions = basis.fractions if isinstance(basis, BarrierElements) else None
        if not self.anisotropic:
            return SPDE(*common) if fractions is None else BarrierSPDE(*common, fractions)
        start, prior = float(np.log(_FIRST_ANISOTROPY)), Prior("normal", scale=_LOG_ANISOTROPY_SD, on_link=True)
        ratio = Hyperparameter(f"{name}.anisotropy", role="anisotropy", start=start, link="log", prior=prior)
        angle = Hyperparameter(f"{name}.angle", role="angle", start=np.pi / 2, link="radians", prior=Prior("flat"))
        return AnisotropicSPDE(*common, ratio, angle, fractions)
