"""Axes that are even, even but rounded, or truly uneven."""

import isdm_core as isdm
import numpy as np
import pytest
from isdm_core.io.axes import arranged, grid_of
from pytest import approx

TWO = np.array([0.5, 1.5])


def single(values):
    return np.asarray(values, np.float32).astype(float)


def edges_of(y, bounds=None, **options):
    transform, (_, edges) = grid_of(TWO, np.asarray(y, float), None, bounds, **options)
    return transform.f + transform.e * (np.arange(len(y) + 1) if edges is None else edges)


@pytest.mark.parametrize("parts", [12, 24, 120])
@pytest.mark.parametrize("decimals", [2, 3, 4, 6, None])
@pytest.mark.parametrize("held", [np.asarray, single], ids=["double", "single"])
@pytest.mark.parametrize(("west", "width"), [(-180, 360), (0, 360), (141, 3)])
def test_a_rounded_axis_is_even_with_its_true_step(parts, decimals, held, west, width):
    exact = west + (np.arange(width * parts) + 0.5) / parts
    x = held(exact if decimals is None else exact.round(decimals))
    index, x, _ = arranged(x, None, is_longitude=True)
    transform, edges = grid_of(x, TWO, degrees=True)
    assert edges == (None, None) and (index == np.arange(len(exact))).all()
    assert (transform.c, transform.a * len(x)) == approx((west, width), abs=1e-9)


def test_a_rounded_axis_of_no_simple_step_is_fitted():
    exact = 4_012_345.678 - 926.625433 * np.arange(500)
    transform, edges = grid_of(TWO, exact.round())
    assert edges == (None, None) and transform.f + transform.e * (np.arange(500) + 0.5) == approx(exact, abs=0.1)


@pytest.mark.parametrize(
    "latitudes",
    [
        np.degrees(np.arctan(np.sinh(np.linspace(0.76, 0.82, 700)))),
        single(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(94)[0])))[::-1],
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(640)[0])).round(4),
        np.array([0.0, 1, 3, 7]),
    ],
    ids=["Mercator", "Gaussian", "fine Gaussian", "stretched"],
)
def test_an_uneven_axis_has_its_edges_at_the_midpoints(latitudes):
    edges = grid_of(TWO, latitudes)[1][1]
    assert (edges[0], edges[-1]) == (0, len(latitudes)) and (np.diff(edges) > 0).all()
    assert edges_of(latitudes)[1:-1] == approx((latitudes[1:] + latitudes[:-1]) / 2)
    assert edges_of(latitudes)[0] == approx(1.5 * latitudes[0] - 0.5 * latitudes[1])


def test_bounds_give_the_edges_if_they_tile_the_axis():
    bounds = np.array([[0.0, 1], [1, 4], [4, 5]])
    assert edges_of([0.5, 2.5, 4.5], bounds) == approx([0, 1, 4, 5])
    assert edges_of([4.5, 2.5, 0.5], bounds[::-1]) == approx([5, 4, 1, 0])
    assert edges_of([0, 1, 2], np.array([[0.0, 1], [1, 2], [2, 3]])) == approx([0, 1, 2, 3])
    assert edges_of([2.5], bounds[1:2]) == approx([1, 4])
    assert edges_of([0.5, 4.5], bounds[::2]) == approx([-1.5, 2.5, 6.5])


def test_uneven_axes_stop_at_the_poles_and_close_round_the_globe():
    assert edges_of([60, 80, 89], degrees=True) == approx([50, 70, 84.5, 90])
    assert grid_of(np.array([0.0, 40, 100, 180, 250, 310]), TWO, degrees=True)[0].a * 6 == approx(360)


@pytest.mark.parametrize(
    ("longitudes", "order", "west"),
    [
        ([358.5, 359.5, 0.5, 1.5], [0, 1, 2, 3], -2),
        ([0.5, 1.5, 358.5, 359.5], [2, 3, 0, 1], -2),
        ([178.5, 179.5, -179.5, -178.5], [0, 1, 2, 3], 178),
        ([-179.5, -178.5, 178.5, 179.5], [2, 3, 0, 1], 178),
        ([225, 315, 45, 135], [0, 1, 2, 3], -180),
        ([0, 90, 180, 270, 360], [0, 1, 2, 3], -45),
        ([15, 45, 75, 105, 255, 285, 315, 345], [4, 5, 6, 7, 0, 1, 2, 3], -120),
        ([3, 1, 2, 4], [1, 2, 0, 3], 0.5),
    ],
    ids=str,
)
def test_longitudes_are_taken_modulo_360(longitudes, order, west):
    index, x, _ = arranged(np.array(longitudes, float), None, is_longitude=True)
    transform, edges = grid_of(x, TWO, degrees=True)
    assert index.tolist() == order and transform.c == approx(west) and edges == (None, None)


def test_rows_cut_out_of_an_even_axis_are_gaps():
    index, y, _ = arranged(np.array([0.0, 10, 20, 50, 60, 70]), None, is_longitude=False)
    assert index.tolist() == [0, 1, 2, -1, -1, 3, 4, 5] and y == approx(10 * np.arange(8))


@pytest.mark.parametrize(
    ("y", "message"), [([0, 1, 1, 2], "repeat"), ([3, 3], "repeat"), ([0, np.nan], "no coordinate"), ([], "no cells")]
)
def test_an_axis_that_places_no_cells_is_refused(y, message):
    with pytest.raises(isdm.InputError, match=message):
        edges_of(y)
