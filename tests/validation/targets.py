"""Coverage for other populations than the sample's, where the effect differs between them."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from bao_xr import datasets
from bao_xr.datasets.design import as_study, coin


def modified(n, rng):
    """Each period's effect is 1 + x1 at the start, and x1 drives the first treatment."""
    x1 = rng.standard_normal((n, 2))
    z1 = coin(rng, 0.8 * x1[:, 0])
    x2 = 0.5 * x1 + rng.standard_normal((n, 2))
    z2 = coin(rng, 0.6 * x2[:, 0] + z1 - 0.5)
    y = (z1 + z2) * (1 + x1[:, 0]) + x1[:, 1] + x2[:, 0] + rng.standard_normal(n)
    return as_study([x1, x2], [z1, z2], y, 0.1, rng)


def _mean_of_the_treated():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return np.average(nodes, weights=weights * expit(0.8 * nodes))


#: Each target, and its mean of x1.
TARGETS = {
    "subgroup": ("x1 > 0", np.sqrt(2 / np.pi)),
    "treated": ("z1 == 1", _mean_of_the_treated()),
    "outside": (None, 0.5),
}


def always_against_never(study, target, design, augment):
    if target is None:  # A sample of 200, drawn afresh for each study.
        rng = np.random.default_rng(int(abs(study.covariates.values[0, 0, 0]) * 1e9))
        target = pd.DataFrame(rng.normal(0.5, 0.8, (200, 2)), columns=["x1", "x2"])
    if design == "path":
        result = study.bao.weigh(target=target).bao.msm(augment=augment, check=False)
    else:
        fit = study.bao.follow({"never": 0, "always": 1}, target=target)
        result = fit.bao.curves(augment=augment, check=False)
    return result.contrast("always", "never").assign(term="always - never")


def targets(run):
    tables = []
    for name, (target, mean) in TARGETS.items():
        design = datasets.Design(name, modified, "additive", {"always - never": 2 * (1 + mean)})
        fit = partial(always_against_never, target=target)
        estimators = {
            "msm": partial(fit, design="path", augment=False),
            "curves": partial(fit, design="strategy", augment=True),
        }
        tables.append(run(design, 2000, estimators))
    return pd.concat(tables)


TABLES = {"targets": targets}
