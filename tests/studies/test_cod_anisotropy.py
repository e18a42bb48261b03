"""Pacific cod from 2011 on, against sdmTMB's isotropic and anisotropic fits on the same mesh."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx

# The published mesh is coarse beside the range, and the fit says so.
pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


def cod(data, anisotropic):
    folder = data / "pacific_cod"
    tows = pd.read_csv(folder / "tows.csv").query("year >= 2011")[["X", "Y", "density"]]
    mesh = isdm.Mesh(
        pd.read_csv(folder / "mesh_vertices.csv")[["X", "Y"]].to_numpy(),
        pd.read_csv(folder / "mesh_triangles.csv")[["v0", "v1", "v2"]].to_numpy(),
    )
    source = isdm.Biomass(tows, catch="density", family="tweedie", bias="~ 0")
    field = isdm.Matern(mesh, anisotropic=anisotropic)
    return isdm.IntensityModel({"tows": source}, region=isdm.Region(units="km"), field=field).fit("laplace")


def test_the_isotropic_range_is_sdmtmbs(data):
    assert cod(data, False).params.loc["field.range", "estimate"] == approx(33.23, rel=5e-3)


def test_the_axis_and_the_reaches_are_sdmtmbs(data):
    fit = cod(data, True)
    reach, ratio, angle = fit.params.loc[["field.range", "field.anisotropy", "field.angle"], "estimate"]
    assert fit.converged and angle == approx(126, abs=0.5) and reach == approx(22.98, rel=0.01)
    assert reach * np.sqrt([1 / ratio, ratio]) == approx([11.9, 44.5], rel=0.01)
