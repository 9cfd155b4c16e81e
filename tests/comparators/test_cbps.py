"""CBPS, against WeightIt and against its own conditions."""

import numpy as np
import pytest
import statsmodels.api as sm

import bao_xr
from bao_xr import datasets
from bao_xr.comparators import CBPS, cbps
from tests.helpers import WAGE_ROLES, close, notices, with_covariate

BOTH = ["cbps", "cbps_over"]


def of(ds, methods, model="additive"):
    return ds.bao.compare(model, methods, se="none").tidy().estimate.to_numpy()


def test_both_match_weightit(wages):
    study = wages.bao.panel(**WAGE_ROLES | {"times": [1986, 1987]})
    close(of(study, ["cbps"]), [1.808606, -0.045089, 0.034596], atol=2e-6)
    close(of(study, {"mine": CBPS(over=True)}), [1.798413, 0.027725, 0.043111], atol=1e-4)


@pytest.mark.parametrize("dropout", [0, 0.2])
def test_exact_weights_balance_each_periods_past(dropout):
    study = datasets.study1(dropout=dropout).sample(1000, seed=1)
    result = study.bao.compare("additive", ["cbps"])
    w = result.weights.cbps.to_numpy()
    kept = w > 0
    assert kept.sum() == study.outcomes.count()
    x, z, w = study.covariates.values[kept], study.treatment.values[kept], w[kept]
    for t in range(2):
        past = sm.add_constant(np.hstack([x[:, : t + 1].reshape(len(x), -1), z[:, :t]]))
        close(w * (2 * z[:, t] - 1) @ past / w.sum(), 0 * past[0], atol=1e-6)
    reference = sm.WLS(study.outcomes.values[kept, 0], sm.add_constant(z), w).fit(cov_type="HC0")
    close(result.tidy().estimate, reference.params)
    close(result.tidy().std_error, reference.bse)


def test_dropout_is_corrected():
    study = datasets.feedback(2, dropout=0.4).sample(30_000)
    errors = of(study, ["unadjusted", *BOTH], "cumulative").reshape(3, 2) - [10, 1]
    assert errors[0, 0] < -2
    assert np.abs(errors[1:]).max() < 0.25


def test_integer_sample_weights_are_repeated_rows():
    study = datasets.study1(dropout=0.1).sample(600, seed=2)
    counts = 1 + study.unit.values % 3
    repeated = study.isel(unit=study.unit.values.repeat(counts))
    close(
        of(study.assign(sample_weight=("unit", counts)), BOTH),
        of(repeated.assign_coords(unit=range(counts.sum())), BOTH),
        atol=1e-3,
    )


def test_a_repeated_covariate_changes_nothing(study):
    twice = with_covariate(study, "again", 3 * study.covariates.values[:, :, 0])
    close(of(twice, BOTH), of(study, BOTH), atol=1e-3)


def test_the_bootstrap_refits():
    study = datasets.feedback(2).sample(400)
    table = study.bao.compare("cumulative", BOTH, se="bootstrap", n_boot=10, progress=False).tidy()
    assert (table.se_kind == "bootstrap").all()
    assert (table.std_error > 0).all()


def test_balance_that_cannot_be_had_is_a_status(study):
    tell = study.treatment.values * [np.nan, 1] + study.covariates.values[:, :, 0] / 100
    telling = with_covariate(study, "tell", tell)
    result, (notice,) = notices(lambda: telling.bao.compare(methods=BOTH, se="none"))
    table = result.tidy().set_index("method")
    assert table.estimate["cbps"].isna().all()
    assert "cbps: failed: it did not converge" in notice
    assert table.status.str.contains("separation in the treatment model of period 2").all()


def test_running_out_of_steps_is_a_status(study, monkeypatch):
    monkeypatch.setattr(cbps, "_MOST_STEPS", 2)
    table = study.bao.compare(methods=BOTH).tidy()
    assert table.status.str.startswith("failed: it did not converge").all()
    assert table.estimate.isna().all()


@pytest.mark.parametrize("name", BOTH)
def test_by_strategy_it_is_refused_by_name(name):
    fit = datasets.survival().sample(400).bao.follow({"never": 0, "always": 1})
    with pytest.raises(bao_xr.BaoError, match=f"'{name}' has no form for a fit from follow"):
        fit.bao.compare(methods=[name])


def test_over_is_true_or_false():
    with pytest.raises(bao_xr.BaoError, match="True or False"):
        CBPS(over="exact")
