"""Figures from R's sbw 1.2, from an independent prototype, and from the paper's case study."""

import numpy as np
import pytest
import statsmodels.api as sm

from bao_xr.core.structural import adjusted_r2, fit_paths
from bao_xr.formulas.models import build_terms
from bao_xr.study.paths import path_treatments
from tests.helpers import NHEFS_ROLES, close, estimates, nhefs_table


@pytest.mark.parametrize(
    ("scale", "effects"),
    [("target", [3.46585, 3.43477, 3.10145]), ("path", [3.46691, 3.43517, 3.10041])],
)
def test_one_period_is_sbw(nhefs, scale, effects):
    found = [estimates(nhefs.bao.weigh(delta, scale=scale))[1] for delta in (0.001, 0.01, 0.05)]
    assert nhefs.sizes["unit"] == 1566
    close(found, effects, atol=6e-6)


def test_missing_outcomes_are_dropout():
    study = nhefs_table().bao.panel(**NHEFS_ROLES)
    assert study.sizes["unit"] == 1629
    close(estimates(study)[1], 3.45932, atol=6e-6)


def test_wage_example(wage_fit):
    result = wage_fit.bao.msm("cumulative")
    means = result.means.set_index("path")["estimate"]
    close(means[["000", "001", "111"]], [1.85838, 1.77728, 1.89675], atol=6e-6)
    close(wage_fit.ess.sel(path=["000", "111"]), [343.3, 36.1], atol=0.05)
    softened = wage_fit.path[wage_fit.status == "softened"].values.tolist()
    assert softened == ["010", "011", "100", "101", "110"]
    close(result.tidy()["estimate"], [1.84680, -0.00119], atol=6e-6)


# Li, Resa and Zubizarreta's case-study table: path sizes and rounded weighted means.
SIZES = np.array([2669, 147, 40, 1025, 3, 18, 183, 3291, 1288, 96, 33, 903, 2, 27, 401, 17617.0])
MEANS = {
    "language": [452, 405, 455, 410, 362, 427, 404, 417, 461, 432, 395, 417, 91, 481, 449, 477],
    "math": [454, 397, 421, 410, 423, 454, 402, 415, 463, 427, 383, 417, 243, 416, 445, 479],
}
EACH_SWITCH = "z1 + I(z2 != z1) + I(z3 != z2) + I(z4 != z3)"


def case_study(model, subject):
    paths = path_treatments([f"{number:04b}" for number in range(16)])
    terms, means = build_terms(model, paths, "binary", 2).matrix, np.array(MEANS[subject], float)
    fit = fit_paths(terms, means, SIZES, "prevalence", "identity")
    return fit.coefficients, adjusted_r2(terms, means, fit), sm.WLS(means, terms, SIZES).fit()


@pytest.mark.parametrize(
    ("model", "subject", "printed", "printed_r2"),
    [
        ("cumulative", "language", [431, 9], 0.182),
        ("cumulative", "math", [431, 10], 0.173),
        ("additive", "language", [438, 43, 35, -45, 3], 0.691),
        ("additive", "math", [438, 45, 36, -47, 3], 0.676),
        ("never + always", "language", [425, 27, 51], 0.801),
        ("never + always", "math", [424, 30, 55], 0.817),
        (EACH_SWITCH, "language", [447, 31, -25, -33, -21], 0.927),
        (EACH_SWITCH, "math", [447, 32, -27, -35, -29], 0.944),
        ("z1 + switches", "language", [447, 31, -27], 0.931),
        ("z1 + switches", "math", [448, 32, -30], 0.949),
    ],
)
def test_case_study_models(model, subject, printed, printed_r2):
    coefficients, r2, reference = case_study(model, subject)
    # The inputs and the printed coefficients are each rounded by up to a half.
    close(coefficients, printed, atol=1)
    close(r2, printed_r2, atol=0.005)
    close(coefficients, reference.params)
    close(r2, reference.rsquared_adj)


def test_fifth_language_model_to_the_digit():
    coefficients, r2, _ = case_study("z1 + switches", "language")
    close(coefficients, [446.78, 30.78, -27.37], atol=0.005)
    close(r2, 0.932, atol=0.0005)
