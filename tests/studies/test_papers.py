"""A seeded slice of each paper's simulation study. `docs/papers.md` has the whole ones."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special

sys.path.append(str(Path(__file__).parents[2] / "benches" / "papers"))
import alglave_2022
import hefley_2020
import mohankumar_2023
import pacifici_2017
import pacifici_2019
import studies
from studies import covers


def sliced(study, setting, replicates, **options):
    """Each model's rows. The study's report must print them, and no fit may raise."""
    study = replace(study, replicate=partial(study.replicate, **options))
    rows = pd.DataFrame([row for number in range(replicates) for row in study.rows(setting, number)])
    assert rows["error"].isna().all(), rows["error"].dropna().iloc[0]
    study.report(rows)
    return {name: own.set_index("replicate") for name, own in rows.groupby("model")}


def converged(*models):
    return all(own["converged"].all() for own in models)


def test_hefley_distances_recover_the_effect_that_a_surrogate_loses():
    fits = sliced(hefley_2020.ONE, ("random",), 10)
    assert converged(*fits.values())
    for name in ("exact", "distance"):
        assert fits[name]["slope"].mean() == approx(1, abs=0.1) and covers(fits[name], "slope", 1).sum() >= 8
    assert fits["centre"]["slope"].mean() < 0.8 and covers(fits["centre"], "slope", 1).mean() < 0.5
    width = {name: (own["slope_upper"] - own["slope_lower"]).mean() for name, own in fits.items()}
    assert 1.2 < width["distance"] / width["exact"] < 1.8


def test_mohankumar_distances_do_nearly_as_well_as_locations_and_partitions_mislead():
    exact, coarse, summed, blind, fused = sliced(mohankumar_2023.STUDY, ("squared",), 5).values()
    assert converged(exact, coarse, summed, fused)
    for part, truth in mohankumar_2023.the_landscape().truth.items():
        assert covers(exact, part, truth).sum() >= 4 and covers(fused, part, truth).sum() >= 4
    assert fused["total"].to_numpy() == approx(exact["total"].to_numpy(), rel=0.05)
    assert not covers(coarse, "intercept", 9).any() and summed["intercept"].mean() > 9.15
    assert blind["intercept"].std() > 3 * fused["intercept"].std()
    assert all(blind["failed"])


def test_pacifici_2017_counts_of_the_same_state_improve_the_map():
    fits = sliced(pacifici_2017.DEFAULT, ("shared", 25, "high", 0.8), 1)
    single, covariate, shared, correlation = (fits[name]["agreement"][0] for name in pacifici_2017.MODELS)
    assert converged(*fits.values())
    assert single + 10 < covariate < correlation < shared and shared > 95 and correlation > 90


def test_pacifici_2019_a_fine_covariate_is_recovered_from_coarse_visits():
    fits = sliced(pacifici_2019.AVERAGED, (2, 0.99), 8)
    assert converged(*fits.values())
    assert fits["COS"]["slope"].mean() == approx(1, abs=0.25) and covers(fits["COS"], "slope", 1).sum() >= 6


def test_pacifici_2019_counts_over_blocks_improve_the_map():
    fits = sliced(pacifici_2019.COUNTS, (2, 0.2, 0.99), 2, models=("single", "shared", "shared, no COS"))
    brier = {name: own["brier"].mean() for name, own in fits.items()}
    assert converged(*fits.values())
    assert brier["shared"] == approx(0.101, abs=0.02)
    assert max(brier["shared"], brier["shared, no COS"]) < brier["single"] - 0.005
    assert fits["shared"]["sd"].mean() == approx(1, abs=0.25)


@pytest.mark.parametrize(("setting", "number"), [((25, "low", 0.0), 1), ((50, "high", 0.8), 33)])
def test_pacifici_2017_does_not_stop_where_nearly_every_site_is_occupied(setting, number):
    study = replace(pacifici_2017.DEFAULT, replicate=partial(pacifici_2017.replicate, models=("correlation",)))
    [row] = study.rows(("shared", *setting), number)
    assert row["converged"] and row["agreement"] > 85


def test_alglave_reallocation_flattens_the_effect_in_one_square():
    fits = sliced(alglave_2022.SINGLE, (1000, 5), 4)
    assert converged(*fits.values())
    assert fits["declared"]["slope"].mean() == approx(2, abs=0.3) and fits["reallocated"]["slope_upper"].max() < 1
    assert fits["exact"]["mspe"].mean() < fits["declared"]["mspe"].mean() < fits["reallocated"]["mspe"].mean() / 10
    assert fits["reallocated"]["zero"].min() > 0 and fits["reallocated"]["sigma"].max() < 0.8


def test_alglave_declarations_converge_and_keep_the_effect_in_many_squares():
    fits = sliced(alglave_2022.MULTIPLE, (), 1, models=("survey", "both reallocated", "both declared"))
    survey, reallocated, declared = (fits[name] for name in ("survey", "both reallocated", "both declared"))
    assert converged(*fits.values())
    assert covers(declared, "slope", 2).all() and reallocated["slope_upper"][0] < 1
    assert declared["mspe"][0] < min(survey["mspe"][0], reallocated["mspe"][0])


def test_the_surfaces_have_the_stated_covariances():
    rng = np.random.default_rng(0)
    draws = np.array([alglave_2022.matern_surface(rng, np.array([75, 55]), 25) for _ in range(300)])
    assert np.mean(draws**2) == approx(1, abs=0.05)
    assert np.mean(draws[..., 10:] * draws[..., :-10]) == approx(8**0.5 * special.k1(8**0.5), abs=0.04)
    draws = np.array([studies.car_surface(rng, 3, 0.9) for _ in range(5000)])
    innovation = draws[:, 1, 1] - 0.9 * draws[:, [0, 1, 1, 2], [1, 0, 2, 1]].mean(axis=1)
    assert innovation.var() == approx(1 / 4, rel=0.06)


def test_a_run_resumes_and_counts_its_failures(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("RAYON_NUM_THREADS", "1")
    calls = []

    def replicate(rng, size):
        calls.append(size)
        yield studies.fitted("broken", lambda: 1 / 0, dict)

    study = studies.Study("toy", ["size"], [(1,), (2,)], 3, replicate, lambda rows: None)
    run = partial(studies.main, None, [study])
    arguments = ["--workers", "1", "--store", str(tmp_path)]
    run([*arguments, "--replicates", "2"])
    run([*arguments, "--stored"])
    assert calls == [1, 2, 1, 2] and "2 replicates of each setting; the full study has 3" in capsys.readouterr().out
    run(arguments)
    assert calls == [1, 2] * 3 and "6 raised ZeroDivisionError" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        run([*arguments, "--replicates", "0"])
