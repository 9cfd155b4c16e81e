import numpy as np
import pytest
import xarray as xr

import bao_xr
from tests.helpers import (
    LONG_ROLES,
    WAGE_ROLES,
    close,
    estimates,
    long_table,
    notices,
    ols_residuals,
    with_covariate,
)


@pytest.fixture(scope="module")
def three():
    return bao_xr.datasets.study2(dropout=0.2).sample(1200, seed=2)


def last_residuals(ds):
    return ds.residuals.values[:, ds.feature_time.values == ds.time.values[-1]]


@pytest.mark.parametrize("lags", [None, 1])
@pytest.mark.parametrize("strata", ["history", "last", "pooled"])
def test_residuals_are_those_of_least_squares(three, strata, lags):
    x, z = three.covariates.values, three.treatment.values
    followed = ~np.isnan(x[:, 2, 0])
    history = x[:, 1] if lags else x[:, :2].reshape(len(x), -1)
    group = {"history": 2 * z[:, 0] + z[:, 1], "last": z[:, 1], "pooled": 0 * z[:, 1]}[strata]
    found = last_residuals(three.bao.orthogonalize(strata=strata, lags=lags))
    assert np.isnan(found[~followed]).all()
    for value in np.unique(group[followed]):
        rows = followed & (group == value)
        close(found[rows], ols_residuals(x[rows, 2], np.hstack([history, z[:, :2]])[rows]))


def test_lags_keep_the_baseline(wage_panel):
    ds = wage_panel.bao.orthogonalize(strata="pooled", lags=1)
    kept = [
        f for f in ds.feature.values if "1986" in f or f[:4] in ("educ", "blac", "hisp", "expe")
    ]
    x = np.hstack([ds.features.sel(feature=kept), ds.treatment[:, :2]])
    close(
        ds.residuals.sel(feature="hours@1987"),
        ols_residuals(ds.features.sel(feature="hours@1987").values, x),
        1e-6,
    )


def test_a_thin_history_borrows_and_says_so(wages):
    ds = wages.iloc[: 8 * 300].bao.panel(**WAGE_ROLES).bao.orthogonalize()
    z, g = ds.treatment.values, ds.features.values
    thin = (z[:, 0] == 0) & (z[:, 1] == 1)
    assert 0 < thin.sum() < 22
    wider = z[:, 1] == 1
    expected = ols_residuals(g[wider, 10:], np.column_stack([g[wider, :10], z[wider, 0]]))
    close(last_residuals(ds)[thin], expected[thin[wider]], atol=1e-6)
    assert f"01 ({thin.sum()} units, uses last)" in " ".join(repr(ds.bao.summary()).split())


def test_too_few_units_for_any_regression_is_an_error(three):
    with pytest.raises(bao_xr.BaoError, match=r"Only \d+ units reach period 3 of 3.*lags=1"):
        three.isel(unit=slice(20)).bao.orthogonalize()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_explained_features_get_no_constraint(study, dtype):
    age = np.random.default_rng(0).uniform(20, 70, study.sizes["unit"])
    ages = np.column_stack([age, age + 1.1]).astype(dtype)
    once = with_covariate(study, "age", ages * [1, np.nan])
    twice = with_covariate(with_covariate(study, "age", ages), "k", 0.1 + 0 * ages).bao.weigh()
    assert not twice.residuals.sel(feature=["age@2", "k@1", "k@2"]).any()
    close(twice.weights, once.bao.weigh().weights, atol=1e-5)
    assert "not constrained: k@1, age@2, k@2" in repr(twice.bao.summary())


def test_a_collinear_covariate_changes_nothing_at_exact_balance(study):
    x = study.covariates.values
    more = with_covariate(study, "sum", x[:, :, 0] - 2 * x[:, :, 1])
    close(estimates(more.bao.weigh(0)), estimates(study.bao.weigh(0)), atol=1e-5)


def test_quadratic_features(wage_panel):
    ds = wage_panel.bao.orthogonalize({1987: "quadratic"})
    added = ["lwage^2", "lwage:hours", "lwage:married", "hours^2", "hours:married"]
    assert ds.feature.values[13:].tolist() == [f"{name}@1987" for name in added]
    hours = wage_panel.covariates.sel(time=1987, covariate="hours")
    close(ds.features.sel(feature="hours^2@1987"), (hours - hours.mean()) ** 2)


def test_a_formula_takes_what_each_period_measures(wage_panel):
    ds = wage_panel.bao.orthogonalize("educ + np.sqrt(hours) + educ:married")
    assert [f for f in ds.feature.values if "1987" in f] == [
        "np.sqrt(hours)@1987",
        "educ:married@1987",
    ]
    x = wage_panel.covariates
    product = x.sel(time=1985, covariate="educ") * x.sel(time=1987, covariate="married")
    close(ds.features.sel(feature="educ:married@1987"), product)
    assert "educ@1985" in ds.feature


def test_a_formula_expands_a_categorical_covariate(nhefs):
    ds = nhefs.bao.orthogonalize("exercise * age")
    assert ds.feature.values.tolist() == [
        f"{name}@1"
        for name in ["exercise[1]", "exercise[2]", "age", "exercise[1]:age", "exercise[2]:age"]
    ]
    close(
        ds.features.sel(feature="exercise[2]@1"),
        nhefs.covariates.sel(time=1, covariate="exercise[2]"),
    )


def test_a_period_may_measure_nothing(study):
    ds = study.assign(covariates=study.covariates.where(study.time == 1))
    assert ds.bao.balance().sizes["feature"] == 4
    assert np.isfinite(ds.bao.msm(augment=True).tidy().std_error).all()


def test_the_input_is_left_alone(study):
    before = study.copy(deep=True)
    study.bao.balance(extra="quadratic").bao.msm(augment=True)
    xr.testing.assert_identical(study, before)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ("x1 + x22", "'x22', which it does not know. Did you mean 'x2'"),
        ("x1 +* x2", "not a valid formula"),
        ("x1 ~ x2", "right-hand side alone"),
        ("np.log(x1)", "infinite or undefined"),
        ("1", "gives no features"),
        ("I(x1.sum())", "cannot hold"),
        ("I(open('a'))", "cannot hold"),
        ("np.load(x1)", "cannot hold"),
        ({3: "linear"}, "names 3, which is not a period"),
        (["x1"], "must be"),
    ],
)
def test_bad_features(study, features, message):
    with pytest.raises(bao_xr.BaoError, match=message):
        study.bao.orthogonalize(features)


def test_covariates_that_a_formula_leaves_out_are_named():
    table = long_table(n_periods=2).assign(x=lambda t: t.x.where(t.index != 4))
    study = table.bao.panel(**LONG_ROLES | {"covariates": ["x", "region"]}, missing="median")
    fit, (said,) = notices(lambda: study.bao.orthogonalize({1: "age + x", 2: "region"}))
    assert "leave out region@1, x@2, so" in said
    assert "not adjusted for: region@1, x@2" in repr(fit.bao.summary())
    assert not notices(lambda: study.bao.orthogonalize("x + region + np.log(age)"))[1]


@pytest.mark.parametrize("base", ["linear", "quadratic"])
def test_a_formula_can_add_to_the_named_features(study, base):
    fit, said = notices(lambda: study.bao.orthogonalize(f"{base} + x1 + I(x1**3)"))
    named = study.bao.orthogonalize(base).features
    assert not said
    assert fit.sizes["feature"] == named.sizes["feature"] + 2
    close(fit.features.sel(feature=named.feature), named)
    cube = study.covariates.sel(time=2, covariate="x1") ** 3
    close(fit.features.sel(feature="I(x1 ** 3)@2"), cube)


@pytest.mark.parametrize("square", ["x1^2", "x1**2", "(x1)^2", "x1:x1", "x1*x1", "I(x1^2)"])
def test_a_power_that_would_be_read_as_its_base_is_refused(study, square):
    with pytest.raises(bao_xr.BaoError, match=r"I\(x1\*\*2\)|power with \*\*"):
        study.bao.orthogonalize(f"x1 + {square}")
    assert study.bao.orthogonalize("(x1 + x2)^2").sizes["feature"] == 6
