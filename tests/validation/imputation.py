"""Coverage of combined intervals, when 30% of a confounder is missing at random.

The confounder is normal given all else, so a Bayesian regression imputes it properly.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import bao_xr
from bao_xr import datasets
from bao_xr.datasets.design import as_study, coin

N_IMPUTATIONS = 5


def with_gaps(n, rng):
    """The first treatment and x1 are drawn jointly: the log odds are linear in x1, slope 0.8."""
    z1 = coin(rng, np.zeros(n))
    x1 = rng.standard_normal((n, 2)) + np.outer(z1 - 0.5, [0.8, 0.4])
    x2 = 0.5 * x1 + 0.5 * z1[:, None] + rng.standard_normal((n, 2))
    z2 = coin(rng, 0.6 * x2[:, 0] + z1 - 0.75)
    y = z1 + z2 + 1.5 * x1[:, 0] + x1[:, 1] + x2[:, 0] + rng.standard_normal(n)
    # The score is symmetric about zero, and this intercept loses 30%.
    x1[coin(rng, -0.94 + 0.6 * x1[:, 1] + 0.6 * (z1 - 0.5)) == 1, 0] = np.nan
    return as_study([x1, x2], [z1, z2], y, 0.0, rng)


def imputed(study):
    """Yield copies of the study, each filled from a new draw of the regression's parameters."""
    x = study.covariates.values
    flat, n = x.reshape(len(x), -1), len(x)
    known = np.column_stack([np.ones(n), flat[:, 1:], study.treatment, study.outcomes])
    gaps, rng = np.isnan(flat[:, 0]), np.random.default_rng(int(abs(x[0, 0, 1]) * 1e9))
    slopes, (squares,), rank, _ = np.linalg.lstsq(known[~gaps], flat[~gaps, 0])
    spread = np.linalg.inv(known[~gaps].T @ known[~gaps])
    for _ in range(N_IMPUTATIONS):
        variance = squares / rng.chisquare(np.sum(~gaps) - rank)
        mean = known[gaps] @ rng.multivariate_normal(slopes, variance * spread)
        filled = x.copy()
        filled[gaps, 0, 0] = rng.normal(mean, np.sqrt(variance))
        yield study.assign(covariates=(study.covariates.dims, filled))


def _with_contrast(result, terms):
    contrast = result.contrast("always", "never").assign(term="always - never")
    return pd.concat([result.tidy().assign(term=terms), contrast])


def combined_msm(study):
    result = bao_xr.combine(each.bao.msm(check=False) for each in imputed(study))
    return _with_contrast(result, lambda table: table["term"])


def combined_curves(study):
    fits = (each.bao.follow({"never": 0, "always": 1}) for each in imputed(study))
    result = bao_xr.combine(fit.bao.curves(check=False) for fit in fits)
    return _with_contrast(result, lambda table: table["strategy"])


def imputation(run):
    truth = {"Intercept": 0, "z1": 1.5, "z2": 1, "never": 0, "always": 2.5, "always - never": 2.5}
    design = datasets.Design("30% of x1 missing", with_gaps, "additive", truth)
    fewer = replace(run, replicates=max(run.replicates // 2, 2))
    return fewer(design, 1000, {"msm": combined_msm, "curves": combined_curves})


TABLES = {"imputation": imputation}
