"""Real surveys against the results that other software printed for them."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core.modelfiles.reading import read_model_file
from pytest import approx
from real_models import write_model
from scipy import integrate, optimize, special, stats


def wren_lines(data, **options):
    path = data / "montrave_wren/wren_lt.csv"
    source = isdm.DistanceSampling(
        path, on="Sample.Label", length="Effort", units={"Effort": "km"}, truncation=100, **options
    )
    return isdm.IntensityModel({"lines": source}, region=isdm.Region(shapely.box(0, 0, 332, 1000))).fit()


def aic_of_distances(fit, seen, effort):
    """Distance's AIC is conditional on the number seen, and on the transect of each sighting."""
    allocation = seen @ np.log(effort / effort.sum())
    return -2 * (fit.loglik - allocation - seen.sum() * (np.log(seen.sum()) - 1)) + 2 * (len(fit.params) - 1)


def test_wren_lines_give_distances_scale_density_and_abundance(data):
    fit = wren_lines(data)
    assert fit.converged and not fit.relative
    assert fit.params.loc["lines.detection.Intercept", "estimate"] == approx(4.105816, abs=1e-4)
    assert fit.params.loc["lines.detection.Intercept", "se"] == approx(0.1176, abs=1e-4)
    assert fit.predict(per="ha")["mean"].item() == approx(1.1787, abs=1e-4)
    assert fit.abundance()["estimate"].item() == approx(39.13286, abs=2e-3)


def test_wren_lines_give_distances_aic(data):
    lines = pd.read_csv(data / "montrave_wren/wren_lt.csv").groupby("Sample.Label")["Effort"]
    assert aic_of_distances(wren_lines(data), lines.size(), lines.first()) == approx(1418.188, abs=2e-3)


def test_wren_hazard_rate_matches_a_direct_fit_of_the_distances(data):
    table = pd.read_csv(data / "montrave_wren/wren_lt.csv")

    def loss(logs):
        def key(distance):
            return -np.expm1(-((np.maximum(distance, 0.01) / np.exp(logs[0])) ** -np.exp(logs[1])))

        return len(table) * np.log(integrate.quad(key, 0, 100)[0]) - np.log(key(table["distance"])).sum()

    direct, lines = optimize.minimize(loss, [4.3, 2], method="Nelder-Mead"), table.groupby("Sample.Label")["Effort"]
    fit = wren_lines(data, key="hazard-rate")
    assert aic_of_distances(fit, lines.size(), lines.first()) == approx(2 * direct.fun + 4, abs=1e-4)
    assert fit.params.loc["lines.shape", "estimate"] == approx(np.exp(direct.x[1]), rel=1e-3)


def test_wren_points_in_bins_give_distances_aic(data):
    path, breaks = data / "montrave_wren/wren_5min.csv", [0, 10, 20, 30, 40, 60, 80, 100]
    source = isdm.DistanceSampling(path, on="Sample.Label", shape="point", effort="Effort", breaks=breaks)
    fit = isdm.IntensityModel({"points": source}).fit()
    table = pd.read_csv(path)
    counts = pd.crosstab(table["Sample.Label"], pd.cut(table["distance"], breaks))
    assert counts.sum().tolist() == [1, 3, 10, 21, 53, 32, 12]
    fit.loglik += special.gammaln(counts.to_numpy() + 1).sum()
    assert aic_of_distances(fit, counts.sum(axis=1).to_numpy(), np.ones(32)) == approx(427.471, abs=2e-3)
    assert "left out 2 sightings beyond the truncation" in str(fit)


def scrub_jay(data, **options):
    counts, breaks = ["n_0_100", "n_100_200", "n_200_300"], [0, 100, 200, 300]
    path = data / "island_scrub_jay/points.csv"
    return {
        "jays": isdm.DistanceSampling(path, counts=counts, breaks=breaks, detection="~ scale(chaparral)", **options)
    }


def test_scrub_jay_gives_unmarkeds_coefficients_and_aic(data):
    fit = isdm.IntensityModel(scrub_jay(data), "~ scale(chaparral) + scale(elevation)").fit()
    per_hectare = fit.params["estimate"] + np.array([np.log(1e4), 0, 0, 0, 0])
    assert per_hectare.to_numpy()[:3] == approx([-2.827, 0.957, -0.244], abs=6e-4)
    assert per_hectare.to_numpy()[3:] == approx([4.73, -0.25], abs=5e-3)
    assert fit.params["se"].to_numpy() == approx([0.1609, 0.1460, 0.0932, 0.0845, 0.0744], abs=1e-4)
    assert fit.aic == approx(964.6426, abs=1e-3)


def test_scrub_jay_grid_in_feet_is_noticed(data):
    region = isdm.Region(covariates=data / "island_scrub_jay/grid.csv", crs=26911)
    with pytest.warns(isdm.InputWarning, match="jays: covariate 'elevation' averages .* different units") as caught:
        sources = scrub_jay(data, measured=["chaparral", "elevation"])
        model = isdm.IntensityModel(sources, "~ scale(chaparral) + scale(elevation)", region=region)
    assert len(caught) == 1
    assert model.fit().aic == approx(964.6426, abs=1e-3)
    assert region.area == approx(2787 * 300**2)


def test_towhee_is_near_spabundances_posterior(data):
    folder = data / "neon_florida_birds"
    table = pd.read_csv(folder / "counts.csv").query("species == 'EATO'").merge(pd.read_csv(folder / "points.csv"))
    bands = ["n_0_25", "n_25_50", "n_50_100", "n_100_250"]
    source = isdm.DistanceSampling(table, counts=bands, breaks=[0, 0.025, 0.05, 0.1, 0.25], detection="~ scale(wind)")
    fit = isdm.IntensityModel(
        {"p": source}, "~ scale(forest) + scale(grass)", region=isdm.Region(crs=32617, units="km")
    ).fit()
    assert fit.params["estimate"].to_numpy() == approx(
        [0.2146 + np.log(100), 0.2337, -0.0067, -3.0971, -0.0912], abs=0.02
    )


def test_gorilla_nests_by_vegetation_sum_to_the_number_found(data):
    folder = data / "gorilla_nests"
    region = isdm.Region(
        folder / "boundary.gpkg",
        {"vegetation": folder / "vegetation.tif"},
        categorical=["vegetation"],
        missing="nearest",
    )
    fit = isdm.IntensityModel(
        {"nests": isdm.PresenceOnly(folder / "nests.csv", bias="~ 0")}, "~ vegetation", region=region
    ).fit()
    assert fit.abundance().iloc[0, :2].tolist() == approx([647, np.sqrt(647)], rel=1e-5)
    assert "intensity.vegetation[T.4]" in fit.params.index


def test_gorilla_nests_are_close_to_inlabru_on_its_mesh_and_under_its_priors(data):
    folder = data / "gorilla_nests"
    region = isdm.Region(folder / "boundary.gpkg", {"elevation": folder / "elevation.tif"}, units="km")
    field = isdm.Matern(isdm.Mesh(folder / "mesh_vertices.csv", folder / "mesh_triangles.csv"))
    priors = {
        "field.sigma": stats.expon(scale=1 / np.log(100)),
        "field.range": stats.invgamma(1, scale=0.1 * np.log(100)),
    }
    nests = {"nests": isdm.PresenceOnly(folder / "nests.csv", bias="~ 0")}
    fit = isdm.IntensityModel(nests, "~ center(elevation)", region=region, field=field, priors=priors).fit()
    published = np.array([[-0.609, 0.003, 2.22, 1.85], [1.024, 0.002, 0.329, 0.371]])
    assert (np.abs(fit.params["estimate"] - published[0]) < [0.6, 0.6, 0.6, 1.3] * published[1]).all()
    # With a free intercept, the posterior of a completely searched region's total is Gamma(647).
    assert fit.abundance().iloc[0, :2].tolist() == approx([647, 647**0.5], rel=0.04)


@pytest.mark.filterwarnings("ignore:The field's range", "ignore:ebird. left out", "ignore:ship. the column 'size'")
@pytest.mark.parametrize("name", ["gulf_dolphins", "gamba_grass", "pa_warbler"])
def test_fields_fit_real_surveys_with_no_tuning(data, tmp_path, name):
    fit = read_model_file(write_model(name, data, tmp_path, '[field]\ntype = "matern"\n')).model.fit()
    estimate = fit.params["estimate"]
    assert fit.converged
    if name == "gulf_dolphins":  # inlabru
        total = fit.abundance().iloc[0]
        assert total["estimate"] == approx(253.6, abs=0.5 * 59.9) and total["se"] == approx(59.9, rel=0.15)
    elif name == "gamba_grass":  # RISDM; only the sum of the two effects of access is well identified
        assert estimate["intensity.scale(access)"] + estimate["records.bias.scale(access)"] == approx(-2.80, rel=0.2)
        assert estimate["field.sigma"] == approx(2.27, rel=0.2)
    else:  # a bird of high ground (Pacifici et al. 2019)
        assert fit.params["lower"]["intensity.scale(elevation)"] > 1
