"""Smooths beside a field, in counts that sum over many nodes and at nodes where nothing was surveyed."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pytest
import shapely
from isdm_core.api.fit import unwrap_fit
from pytest import approx

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")

SIDE, BLOCK, CELL = 24, 3, 1000
CRS, CORNER = "EPSG:32614", np.array([500_000, 4_300_000] * 2)


def squares(size, **columns):
    """Squares of this many cells a side, by rows from the south-west."""
    y, x = np.indices((SIDE // size,) * 2).reshape(2, -1)
    corners = np.array([x, y, x + 1, y + 1]).T * size * CELL + CORNER
    return gpd.GeoDataFrame(columns, geometry=shapely.box(*corners.T), crs=CRS)


def block_counts(formula, field, rows=slice(None)):
    rng = np.random.default_rng(4)
    y, x = np.indices((SIDE, SIDE))
    wet = 1.5 * np.sin(x / 2.5) * np.cos(y / 3.5) + rng.normal(0, 0.3, x.shape)
    warm = np.cos((x + 2 * y) / 7) + rng.normal(0, 0.2, x.shape)
    intensity = np.exp(1 + np.sin(2 * wet) - warm**2 + 0.6 * np.sin(x / 5 - y / 4))
    expected = intensity.reshape(SIDE // BLOCK, BLOCK, -1, BLOCK).sum(axis=(1, 3)).ravel()
    cells = squares(1, wet=wet.ravel(), warm=warm.ravel())
    counts = isdm.Counts(squares(BLOCK, count=rng.poisson(expected))[rows], bias="~ 0")
    region = isdm.Region(cells, {"wet": cells, "warm": cells}, units="km")
    return isdm.IntensityModel({"counts": counts}, formula, region=region, field=field)


def test_a_sum_is_broad_for_a_field_and_not_for_smooths():
    smooths, both = (block_counts("~ s(wet) + s(warm)", field).fit() for field in (None, isdm.CAR(1)))
    assert max(unwrap_fit(smooths).optimum.broad_sum_shares) == 0
    assert max(unwrap_fit(both).optimum.broad_sum_shares) == approx(1)


def test_variances_of_wide_rows_beyond_the_surveys_match_the_dense_covariance():
    fit = block_counts("~ s(wet) + s(warm)", isdm.Matern(spacing=3), slice(40)).fit()
    latent, rng = unwrap_fit(fit).optimum.latent, np.random.default_rng(0)
    size = len(latent.mean)
    dense = latent.covariance.times(np.eye(size).ravel()).reshape(size, size)
    of_field = np.arange(size)[latent.model.indices(latent.model.fields[0].component(0))]
    of_smooths = np.setdiff1d(np.arange(size), of_field)
    # Three variables of the field get a dense block with the smooths', and thirty get a border.
    rows = [np.append(rng.choice(of_field, width, replace=False), of_smooths) for width in [3, 30] * 50]
    rows = [row for row in rows for _ in range(2)]
    starts, variables = np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32)
    first, second = rng.standard_normal((2, len(variables)))
    found = latent.covariance.moments(starts, variables, first, second).reshape(-1, 2)
    for row, start, moments in zip(rows, starts, found, strict=False):
        a, b = first[start : start + len(row)], second[start : start + len(row)]
        assert moments == approx(a @ dense[np.ix_(row, row)] @ np.array([a, b]).T, abs=1e-8)


@pytest.mark.parametrize("method", ["variational", "laplace"])
def test_a_fit_with_smooths_does_not_depend_on_the_threads(method):
    model = block_counts("~ s(wet) + s(warm)", isdm.Matern(spacing=6))
    one, three = (model.fit(method, threads=threads) for threads in (1, 3))
    assert one.params.equals(three.params)
