"""Simulated designs that only the validation and its tests use."""

from dataclasses import replace

import numpy as np

from bao_xr import datasets
from bao_xr.datasets.design import as_study, coin, simulated


def _with_noise(n, rng):
    study = datasets.study3().draw(n, rng)
    x = np.concatenate([study.covariates.values, rng.standard_normal((n, 2, 11))], axis=2)
    return simulated(
        {"covariates": x, "treatment": study.treatment.values, "outcomes": study.outcomes.values}
    )


def noisy_study3():
    return replace(datasets.study3(), name="Study 3, with noise", draw=_with_noise)


def _first_dose_lasts(n, rng):
    x, z = [rng.standard_normal((n, 1))], []
    for _ in range(6):
        z.append(coin(rng, 0.5 * x[-1][:, 0] + (3 * z[-1] - 1.5 if z else 0)))
        x.append(0.5 * x[-1] + rng.standard_normal((n, 1)))
    y = 2.0 * z[0] * z[1] + x[5][:, 0] + rng.standard_normal(n)
    return as_study(x[:6], z, y, 0, rng)


def lasting_effect():
    """Being treated in both of the first two periods raises the outcome, by no later covariate."""
    strategies, truth = {"never": 0, "always": 1}, {"never@6": 0.0, "always@6": 2.0}
    return datasets.Design(
        "Early treatment lasts", _first_dose_lasts, "", truth, strategies=strategies
    )
