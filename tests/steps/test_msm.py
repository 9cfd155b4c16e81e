import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import bao_xr
from tests.helpers import close, estimates, notices

QUIET = {"se": "bootstrap", "progress": False}


def test_prevalence_weighting_is_least_squares_on_the_units(wage_fit):
    design = sm.add_constant(wage_fit.treatment.values)
    reference = sm.WLS(wage_fit.outcomes.values[:, 0], design, wage_fit.weights.values).fit()
    table = wage_fit.bao.msm().tidy()
    assert list(table) == [
        "outcome",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "p_value",
    ]
    assert table.term.tolist() == ["Intercept", "z1", "z2", "z3"]
    close(table.estimate, reference.params)


def test_equal_and_robust_weighting(wage_fit):
    outlier = wage_fit.assign(outcomes=wage_fit.outcomes + 3 * (wage_fit.unit_path == "101"))
    means = outlier.bao.msm().means
    design = sm.add_constant([path.count("1") for path in means.path])
    close(
        estimates(outlier, "cumulative", weighting="equal"),
        sm.OLS(means.estimate, design).fit().params,
    )
    huber = sm.RLM(means.estimate, design).fit(tol=1e-14, maxiter=500, conv="coefs")
    close(estimates(outlier, "cumulative", weighting="robust"), huber.params, atol=1e-5)


def test_saturated_model_has_a_term_for_each_path_that_occurs(wage_fit):
    result = wage_fit.bao.weigh(paths=["000", "001", "111"]).bao.msm("saturated")
    means = result.means.estimate
    assert result.tidy().term.tolist() == ["Intercept", "path[001]", "path[111]"]
    close(result.tidy().estimate, [means[0], means[1] - means[0], means[2] - means[0]])
    assert result.adjusted_r2.isna().all()


def test_contrasts(wage_fit):
    result = wage_fit.bao.msm("cumulative")
    columns = ["estimate", "std_error"]
    saturated = wage_fit.bao.msm("saturated").tidy().set_index("term")
    close(result.contrast("always", "never")[columns].iloc[0], saturated.loc["path[111]", columns])
    close(
        result.contrast("111", "000", source="model")[columns].iloc[0],
        3 * result.tidy()[columns].iloc[1],
    )


def test_the_model_reaches_paths_that_were_not_weighed(wage_fit):
    result = wage_fit.bao.weigh(paths=["000", "001", "111"]).bao.msm("poly(cumulative, 1)")
    plain = wage_fit.bao.weigh(paths=["000", "001", "111"]).bao.msm("cumulative")
    close(result.contrast("110", "000", source="model").estimate, 2 * plain.tidy().estimate[1])
    with pytest.raises(bao_xr.BaoError, match=r"'110' was not weighed.*source="):
        result.contrast("110", "000")
    with pytest.raises(bao_xr.BaoError, match="3 digits"):
        result.contrast("11", "000", source="model")


def test_several_outcomes(fit):
    y = fit.outcomes.values
    both = fit.drop_dims("outcome").assign(
        outcomes=xr.DataArray(np.hstack([y, 1 - 2 * y]), {"unit": fit.unit, "outcome": ["a", "b"]})
    )
    result, alone = both.bao.msm(), fit.bao.msm()
    close(result.tidy().estimate[3:], [1, 0, 0] - 2 * alone.tidy().estimate)
    close(result.covariance, np.kron([[1, -2], [-2, 4]], alone.covariance))


def test_terms_that_cannot_be_told_apart_are_named(wage_fit):
    with pytest.raises(bao_xr.BaoError, match=r"2 paths \(000, 111\) cannot tell.*: z1, z2, z3\."):
        wage_fit.bao.weigh(paths=["000", "111"]).bao.msm()
    with pytest.raises(bao_xr.BaoError, match="'z4', which it does not know"):
        wage_fit.bao.msm("z1 + z4")


def test_the_result_is_immutable(fit):
    result = fit.bao.msm()
    before = result.tidy()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.means = None
    result.to_dataset().estimate[:] = 0
    table = result.tidy()
    table.loc[:, "estimate"] = 0.0
    pd.testing.assert_frame_equal(result.tidy(), before)


def test_same_seed_same_bootstrap(fit):
    first, again, other = (fit.bao.msm(n_boot=12, seed=seed, **QUIET).tidy() for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert (first.std_error != other.std_error).all()
    close(first.estimate, estimates(fit))


@pytest.mark.parametrize("augment", [False, True])
def test_a_replicate_is_the_whole_chain_on_repeated_rows(wage_panel, monkeypatch, augment):
    drawn = []
    resample = bao_xr.core.sample.Sample.resample

    def spy(sample, counts):
        drawn.append(np.repeat(sample.order, counts))
        return resample(sample, counts)

    monkeypatch.setattr(bao_xr.core.sample.Sample, "resample", spy)
    paths = ["000", "111"] if augment else None
    fit = wage_panel.bao.weigh(0.01, paths=paths)
    replicates = (
        fit.bao.msm("cumulative", n_boot=3, augment=augment, **QUIET).to_dataset().replicates
    )
    for rows, replicate in zip(drawn, replicates, strict=True):
        repeated = (
            wage_panel.isel(unit=rows).assign_coords(unit=range(545)).bao.weigh(0.01, paths=paths)
        )
        close(replicate[0, :2], estimates(repeated, "cumulative", augment=augment), atol=1e-6)


def test_a_rare_path_absent_from_a_resample_does_not_end_the_run(study):
    rare = np.flatnonzero((study.treatment == [1, 1]).all("time"))
    fit = study.drop_isel(unit=rare[1:]).bao.weigh()
    result, said = notices(lambda: fit.bao.msm("saturated", n_boot=30, **QUIET))
    absent = int(result.to_dataset().replicates.sel(quantity="mean[11]").isnull().sum())
    assert 3 < absent < 20
    assert any(f"absent from {absent} resamples of 30" in notice for notice in said)
    assert result.to_dataset().replicates.sel(quantity="path[01]").notnull().all()
    assert (result.means.std_error > 1).all()


def test_failed_replicates_are_counted(wage_panel):
    fit = wage_panel.bao.weigh(0.15, paths=["000", "001"], infeasible="raise")
    result = fit.bao.msm("z3", n_boot=40, **QUIET)
    failed = 40 - result.to_dataset().sizes["replicate"]
    assert failed > 0
    assert any(f"{failed} of 40 bootstrap replicates failed" in note for note in result.notes)
    assert f"({failed} failed)" in repr(result)


def test_the_bootstrap_shows_progress(fit, capsys):
    fit.bao.msm(se="bootstrap", n_boot=3)
    assert "bootstrap" in capsys.readouterr().err


def test_the_bootstrap_needs_the_users_constraints_again(study):
    def cap(w):
        return [w <= 4]

    fit = study.bao.weigh(constraints=cap)
    with pytest.raises(bao_xr.BaoError, match="pass the same function again"):
        fit.bao.msm(**QUIET)
    assert fit.bao.msm(n_boot=2, constraints=cap, **QUIET).to_dataset().sizes["replicate"] == 2
