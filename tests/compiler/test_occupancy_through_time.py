"""Occupancy with a state for each site and period."""

from dataclasses import replace

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scenes import blocks, region, sites
from scipy import special

PARAMS = {"occupancy.C(period)[2001]": 1.0, "occupancy.C(period)[2003]": -0.5, "visits.detection.Intercept": 0.3}


@pytest.fixture(scope="module")
def model():
    """Three visits to each of 80 plots in two years, but for one plot that was missed in the second."""
    plots = sites(80, plot=[f"p{k}" for k in range(80)], detected=0)
    dates = [f"{year}-0{month}-15" for year in (2001, 2003) for month in (5, 6, 7)]
    table = pd.concat([plots.assign(date=date)[: 80 if date < "2002" else 79] for date in dates], ignore_index=True)
    source = isdm.RepeatVisits(table, site="plot", time="date")
    return isdm.OccupancyModel({"visits": source}, "~ 0 + C(period)").simulate(PARAMS, seed=1)


@pytest.mark.parametrize("has_coordinates", [True, False])
def test_each_site_has_its_own_state_in_each_period(model, has_coordinates):
    table = model.sources["visits"].table
    table = table if has_coordinates else pd.DataFrame(table.drop(columns="geometry"))
    fit = isdm.OccupancyModel({"visits": replace(model.sources["visits"], data=table)}, model.formula).fit(fixed=PARAMS)
    found = table.groupby([table["date"].str[:4].astype(int), "plot"], sort=False)["detected"].sum()
    psi, p = special.expit(np.where(found.index.get_level_values(0) == 2001, 1.0, -0.5)), special.expit(0.3)
    occupied = psi * p**found * (1 - p) ** (3 - found)
    likelihood = occupied + (1 - psi) * (found == 0)
    assert fit.loglik == approx(np.log(likelihood).sum())
    assert fit.occupancy("visits")["given_data"].to_dict() == approx((occupied / likelihood).to_dict())
    everywhere = fit.occupancy()
    assert len(everywhere) == 160 and everywhere.index.names[0] == "period"
    assert everywhere.loc[(2003, "p79")].tolist() == approx([special.expit(-0.5)] * 2)


def test_the_index_and_the_trend_are_of_the_share_of_sites_occupied(model):
    fit = model.fit()
    logits, index = fit.params[["estimate", "lower", "upper"]][:2], fit.index()
    assert index[list(logits)].to_numpy() == approx(special.expit(logits.to_numpy()), rel=1e-5)
    psi, ratio = index["estimate"].to_numpy(), fit.trend().loc["ratio"]
    gradient = (1 - psi) * [-1, 1]
    assert ratio["estimate"] == approx(psi[1] / psi[0])
    assert ratio["se"] / ratio["estimate"] == approx(
        np.sqrt(gradient @ fit.covariance.to_numpy()[:2, :2] @ gradient), rel=1e-5
    )
    assert model.truth.occupancy["visits"].index.equals(fit.occupancy("visits").index)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_two_sources_share_the_states_of_cells_under_a_field_through_time():
    cells = pd.concat([blocks(6, count=0, found=0, year=year) for year in (1, 2, 3)], ignore_index=True)
    sources = {
        "visits": isdm.RepeatVisits(cells[::2], "found", visits=4, time="year"),
        "lists": isdm.Counts(cells, time="year"),
    }
    field = isdm.CAR(blocks(6), time="ar1")
    model = isdm.OccupancyModel(sources, "~ elevation", region=region(), field=field, periods=[1, 2, 3, 4])
    theta = {"field.sigma": 1.0, "field.rho": 0.8, "field.phi": 0.7}
    params = {"occupancy.Intercept": 0.0, "occupancy.elevation": 1.0, "lists.bias.Intercept": 1.5}
    drawn = model.simulate(params | theta | {"visits.detection.Intercept": 0.0}, seed=2)
    fit = drawn.fit(fixed=theta)
    table, truth = fit.occupancy(), drawn.truth.occupancy["occupancy"]
    assert table.index.equals(truth.index) and len(table) == 4 * 36
    assert ((table["given_data"] > 0.5) == truth).loc[:3].mean() > 0.95
    assert fit.index()["estimate"].to_numpy() == approx(table["probability"].groupby("period").mean().to_numpy())


def test_a_row_that_spans_periods_has_no_one_state():
    source = isdm.RepeatVisits(sites(5, detected=1), visits=2, time=(2001, 2005))
    with pytest.raises(isdm.InputError, match="spans several periods, and so has no one state"):
        isdm.OccupancyModel({"atlas": source})


def test_a_covariate_that_no_revisit_shows_to_last_is_not_copied_to_other_periods():
    rng, year = np.random.default_rng(0), np.repeat([2001, 2002], 150)
    forest = rng.normal(np.where(year == 2001, 1, -1), 0.5)
    table = sites(300, year=year, forest=forest, present=rng.random(300) < special.expit(forest))
    fit = isdm.OccupancyModel({"a": isdm.PresenceAbsence(table, time="year")}, "~ C(period) + forest").fit()
    with pytest.warns(isdm.FitWarning, match="not known to be the same sites"):
        assert fit.index()["estimate"].to_dict() == approx(table.groupby("year")["present"].mean().to_dict(), rel=1e-5)
    assert len(fit.occupancy()) == 300
