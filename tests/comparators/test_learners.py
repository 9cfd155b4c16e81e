import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import bao_xr
from bao_xr import datasets
from bao_xr.comparators import LTMLE, GFormula
from tests.helpers import close


@pytest.fixture(scope="module")
def bent():
    """Squares drive both treatments and the outcome. Each treatment adds one."""
    rng, n = np.random.default_rng(0), 3000
    x = rng.uniform(-2, 2, (2, n))
    z = (rng.random((2, n)) < 0.25 + x**2 / 8) * 1
    table = pd.DataFrame({"x1": x[0], "x2": x[1], "z1": z[0], "z2": z[1]})
    table["y"] = (z + x**2).sum(axis=0) + rng.normal(size=n)
    return table.bao.panel(treatment=["z1", "z2"], covariates={"x": ["x1", "x2"]}, outcome="y")


@pytest.mark.parametrize("method", [GFormula, LTMLE])
def test_a_flexible_learner_removes_the_bias_of_main_effects(bent, method):
    methods = {"plain": method(), "flexible": method(learner="flexible")}
    by_path = bent.bao.compare("additive", methods, se="none").tidy().query("term != 'Intercept'")
    close(by_path.estimate[by_path.method == "flexible"], [1, 1], atol=0.12)
    assert (by_path.estimate[by_path.method == "plain"] > 1.5).all()
    fit = bent.bao.follow({"never": 0, "always": 1})
    means = fit.bao.compare(methods=methods, se="none").tidy().estimate.to_numpy()
    close(means[2:], [8 / 3, 2 + 8 / 3], atol=0.15)
    assert means[1] - means[0] > 3


@pytest.mark.parametrize("method", [GFormula, LTMLE])
def test_a_linear_regressor_is_near_the_default(method):
    study = datasets.study1(dropout=0.1).sample(2000, seed=2)
    methods = {"plain": method(), "given": method(learner=LinearRegression())}
    table = study.bao.compare("additive", methods, n_boot=10, progress=False).tidy()
    plain, given = (table[table.method == name] for name in methods)
    assert (abs(given.estimate.values - plain.estimate.values) < plain.std_error.values).all()
    close(given.std_error, plain.std_error, rtol=0.4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learner": "forest"}, "learner must be"),
        ({"learner": True}, "learner must be"),
        ({"learner": LinearRegression}, "learner must be"),
        ({"learner": LogisticRegression()}, "is a classifier"),
        ({"learner": "flexible", "stratified": True}, "Leave out stratified"),
    ],
)
def test_bad_learners_are_refused(arguments, message):
    with pytest.raises(bao_xr.BaoError, match=message):
        GFormula(**arguments)
