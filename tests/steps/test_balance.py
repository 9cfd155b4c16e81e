import numpy as np
import pytest

import bao_xr
from tests.helpers import close, notices


@pytest.fixture(scope="module")
def exact():
    return bao_xr.datasets.study2().sample(3000, seed=5).bao.weigh(0).bao.balance()


def test_residual_imbalance_is_the_programs(wage_fit):
    close(wage_fit.residual_imbalance.sel(stage="after"), wage_fit.imbalance)
    close(wage_fit.residual_imbalance.sel(stage="before"), wage_fit.bao.weigh(np.inf).imbalance)


@pytest.mark.parametrize("stage", ["before", "after"])
def test_asmd_is_against_the_weighted_history(wage_fit, stage):
    w = wage_fit.weights.values if stage == "after" else np.ones(545)
    paths = wage_fit.unit_path.values.astype(str)
    for feature, history in [("educ@1985", ""), ("hours@1986", "1"), ("lwage@1987", "10")]:
        x = wage_fit.features.sel(feature=feature).values
        own, wider = (
            np.average(x, weights=w * np.char.startswith(paths, p)) for p in ("101", history)
        )
        close(
            wage_fit.asmd.sel(stage=stage, path="101", feature=feature),
            abs(own - wider) / x.std(ddof=1),
        )


def test_exact_balance_reaches_the_mean_potential_covariates(exact):
    assert exact.target_distance.sel(stage="before").max() > 0.3
    assert exact.target_distance.sel(stage="after").max() < 1e-6
    # In this design each treatment adds one to every later covariate, whose mean starts at zero.
    own = (exact.unit_path == "110").values
    close(
        np.average(exact.features.sel(feature="x1@3")[own], weights=exact.weights[own]), 2, atol=0.1
    )


def test_weight_spread(wage_fit):
    w = wage_fit.weights.values[wage_fit.unit_path.values == "001"]
    found = wage_fit.sel(path="001")
    close(
        [found.weight_cv, found.weight_max, found.weight_zeros],
        [w.std(ddof=1), w.max(), (w == 0).mean()],
    )


def test_extra_terms_are_orthogonalized_as_balanced_ones_would_be(study):
    checked = study.bao.balance(extra="quadratic")
    unweighted = study.bao.orthogonalize("quadratic").bao.weigh(np.inf)
    close(
        checked.extra_imbalance.sel(stage="before"),
        unweighted.imbalance.sel(feature=checked.extra_feature.values),
    )


def test_extra_names_what_study_3_lacks():
    study = bao_xr.datasets.study3().sample(2000, seed=0)
    checked, said = notices(lambda: study.bao.balance(extra="quadratic"))
    flagged = set(checked.extra_feature.values[checked.extra_flagged])
    assert {"x1^2@1", "x2^2@1", "x1:x2@1"} <= flagged
    assert "x1:x2@1" in said[-1]


def test_extra_rarely_flags_a_randomized_study(study):
    alarms = 0
    for seed in range(40):
        z = np.random.default_rng(seed).integers(2, size=(600, 2))
        ds = study.assign(
            treatment=study.treatment.copy(data=z), covariates=study.covariates.clip(-2, 2)
        )
        alarms += bool(ds.bao.balance(extra="quadratic").extra_flagged.any())
    assert alarms <= 5


def test_extra_must_add_something(study):
    with pytest.raises(bao_xr.BaoError, match="no terms beyond"):
        study.bao.balance(extra="x1 + x2")


def test_a_path_weighed_alone_is_not_measured_against_itself(study):
    alone = study.bao.weigh(np.inf, paths=["always", "never"]).bao.balance()
    among_all = study.bao.weigh(np.inf).bao.balance().sel(path=["00", "11"])
    close(alone.asmd, among_all.target_distance)
    assert (alone.asmd.sel(feature="x1@2") > 0.2).all()

    siblings = study.bao.weigh(np.inf, paths=["00", "01"]).bao.balance().sel(path="00")
    close(siblings.asmd.sel(feature="x1@2"), among_all.asmd.sel(path="00", feature="x1@2"))
    assert alone.bao.plot.distribution("x1@2").get_xlabel() == "Residual of x1@2"
