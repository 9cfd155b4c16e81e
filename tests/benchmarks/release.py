"""Time the version on PYTHONPATH, through names that release 1 has.

It prints its tasks, and then the seconds for each task that it is sent.
"""

import inspect
import itertools
import json
import sys
import timeit
import warnings

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import bao_xr


def census(n):
    rng = np.random.default_rng(0)
    x, z = [rng.standard_normal((n, 10))], []
    for _ in range(3):
        log_odds = x[-1][:, :3] @ [0.5, -0.3, 0.2]
        z.append((rng.random(n) < 1 / (1 + np.exp(-log_odds))) * 1.0)
        x.append(0.5 * x[-1] + 0.3 * z[-1][:, None] + rng.standard_normal((n, 10)))
    variables = {
        "covariates": (("unit", "time", "covariate"), np.stack(x[:3], axis=1)),
        "treatment": (("unit", "time"), np.column_stack(z)),
        "outcomes": (("unit", "outcome"), x[3].sum(axis=1)[:, None]),
    }
    names = [f"x{c + 1}" for c in range(10)]
    coords = {"unit": np.arange(n), "time": [1, 2, 3], "covariate": names, "outcome": ["y"]}
    return xr.Dataset(variables, coords)


def tasks():
    # Release 1 has no check for a bend. The cost of that is in a table of its own.
    same = {"check": False} if "check" in inspect.signature(bao_xr.msm).parameters else {}
    study, school = census(1_000_000), bao_xr.datasets.school().sample(27_743).bao.weigh()
    widget, deltas = school.bao.explore(), itertools.cycle([0.002, 0.005, 0.01, 0.02, 0.05, 0.1])
    return {
        "`ds.bao.msm()`, a million units": (lambda: study.bao.msm(**same), 1),
        "The same, each step called on its own": (
            lambda: study.bao.orthogonalize().bao.weigh().bao.msm(**same),
            1,
        ),
        "50 bootstrap replicates, school cohort": (
            lambda: school.bao.msm(se="bootstrap", n_boot=50, progress=False, **same),
            1,
        ),
        "A slider move, school cohort": (lambda: setattr(widget, "delta", next(deltas)), 6),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        known = tasks()
        print(json.dumps(list(known)), flush=True)
        for line in sys.stdin:
            action, number = known[line.strip()]
            print(timeit.timeit(action, number=number) / number, flush=True)
