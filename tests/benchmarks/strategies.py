"""The measurements of ``follow`` and ``curves``. Each function returns one table."""

from functools import partial

import numpy as np

import bao_xr
from bao_xr import datasets
from bao_xr.datasets.design import simulated
from tests.benchmarks import plain_curves
from tests.benchmarks.tables import duration, peak_bytes, seconds
from tests.helpers import close
from tests.pages import markdown

STRATEGIES = {"never": 0, "always": 1}


def to_intervals(study, **options):
    return study.bao.follow(STRATEGIES).bao.curves(progress=False, **options).tidy()


def curves_against_ipw(n=20_000, timed=5, n_boot=200):
    study = datasets.survival().sample(n)
    table, rng = plain_curves.long_table(study), np.random.default_rng(0)
    ipw = study.bao.follow(STRATEGIES).bao.compare(methods="ipw").tidy()
    close(ipw.estimate, np.ravel(plain_curves.never_and_always(table)), atol=1e-5)
    each = [seconds(partial(plain_curves.replicate, table, rng), 1) for _ in range(timed)]
    theirs = seconds(partial(plain_curves.never_and_always, table)) + n_boot * np.median(each)
    rows = []
    for name, options in {
        "`curves()`": {},
        "`curves(check=False)`": {"check": False},
        "`curves(augment=False, check=False)`": {"augment": False, "check": False},
    }.items():
        ours = seconds(partial(to_intervals, study, **options), 5)
        rows.append([name, duration(ours), duration(theirs), f"{theirs / ours:.0f}×"])
    script = f"Plain IPW script, {n_boot} resamples (from {timed} timed)"
    return markdown([f"{n:,} units: `follow`, then", "bao_xr", script, "Ratio"], rows)


def large_cohort(n, n_periods=24, n_covariates=10):
    """The simulated cohort, with more covariates that bear on nothing."""
    study = datasets.survival(n_periods).sample(n)
    x = study.covariates.values
    noise = np.random.default_rng(1).standard_normal((n, n_periods, n_covariates - x.shape[2]))
    noise[np.isnan(x[:, :, 0])] = np.nan
    data = {name: study[name].values for name in ("treatment", "events")}
    return simulated(data | {"covariates": np.concatenate([x, noise], axis=2)})


def curves_at_scale(n=200_000, n_periods=24):
    rows, times = [], []
    for size, repeats in ((n // 10, 2), (n, 1)):
        study = large_cohort(size, n_periods)
        run = partial(to_intervals, study)
        times.append(seconds(run, repeats))
        peak = (peak_bytes(run) + study.nbytes) / 1e9
        rows.append(
            [f"{size:,}", duration(times[-1]), f"{times[-1] / times[0]:.1f}×", f"{peak:.2f} GB"]
        )
    header = [f"Units, with {n_periods} periods and 10 covariates", "To intervals"]
    return markdown([*header, "Against the first", "Peak memory, with the study"], rows)


def entropy(n=20_000):
    steps = {
        "`weigh`, Study 1": partial(bao_xr.weigh, datasets.study1().sample(n)),
        "`follow`, two strategies": partial(
            bao_xr.follow, datasets.survival().sample(n), STRATEGIES
        ),
    }
    rows = []
    for name, step in steps.items():
        usual, other = (seconds(partial(step, objective=o), 5) for o in ("variance", "entropy"))
        rows.append([name, duration(usual), duration(other), f"{other / usual:.1f}×"])
    return markdown([f"{n:,} units", "Default", "Entropy", "Ratio"], rows)


TABLES = {table.__name__: table for table in (curves_against_ipw, curves_at_scale, entropy)}
