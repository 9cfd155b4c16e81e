"""The bound on hidden confounding, against the bias that a simulated hidden variable causes."""

import warnings
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import bao_xr

N_UNITS = 40_000


@dataclass(frozen=True)
class Hidden:
    """A covariate x and a hidden u both drive treatment; or u drives loss, and not treatment.

    With ``lasting``, a unit keeps its u throughout. Otherwise it has a new one in each period.
    """

    n_periods: int
    risk: bool = False
    lasting: bool = False
    loss: bool = False

    def table(self, n, seed, path=None):
        """Simulate a long table; given a path, with that treatment for all and no loss."""
        rng, parts = np.random.default_rng(seed), []
        x, u, z, y = rng.normal(size=n), rng.normal(size=n), np.zeros(n), rng.normal(size=n)
        present = np.ones(n, dtype=bool)
        for t in range(self.n_periods):
            x = 0.6 * x + 0.3 * z + 0.8 * rng.normal(size=n)
            u = u if self.lasting else rng.normal(size=n)
            chance = expit(0.4 * x + 0.5 * u * (not self.loss) + 0.6 * (z - 0.5) * (t > 0))
            z = (rng.random(n) < chance) * 1.0 if path is None else np.full(n, float(path[t]))
            y = y + z + 0.7 * x + 0.5 * u
            event = rng.random(n) < expit(-2 - 0.5 * z + 0.4 * x + 0.5 * u)
            lost = (rng.random(n) < expit(-1.5 + 0.8 * u)) & self.loss & (path is None)
            value = event if self.risk else y if t == self.n_periods - 1 else np.nan
            columns = {"id": np.arange(n), "t": t + 1, "x": x, "u": u, "z": z}
            parts.append(pd.DataFrame(columns | {"y": np.where(lost, np.nan, value)})[present])
            present = present & ~lost & ~(event & self.risk)
        return pd.concat(parts, ignore_index=True)

    def fit(self, table, covariates):
        """Weigh a risk by strategy, and a mean by path."""
        roles = {"unit": "id", "time": "t", "treatment": "z"}
        fixed = [name for name in covariates if name == "u" and self.lasting]
        roles |= {"covariates": [n for n in covariates if n not in fixed], "baseline": fixed}
        if self.risk:
            study = table.bao.panel(event="y", **roles)
            return study.bao.follow({z * self.n_periods: int(z) for z in "10"})
        return table.bao.panel(outcome="y", **roles).bao.weigh(0)


@cache
def true_mean(world, path, n=400_000):
    return world.table(n, 0, path)["y"].sum() / n


def cells(world, n, seed):
    """Measure u's strengths where it is recorded; then bound, at those, a fit that lacks it."""
    table, (always, never) = world.table(n, seed), (z * world.n_periods for z in "10")
    questions = {"mean": [always]} | ({} if world.loss else {"contrast": [always, never]})
    if world.n_periods > 1 and not (world.risk or world.loss):
        questions["contrast, last period"] = [always, always[:-1] + "0"]
    seen, unseen = world.fit(table, ["x", "u"]), world.fit(table, ["x"])
    for estimand, groups in questions.items():
        known = seen.bao.sensitivity(*groups, benchmark="u", strengths=[]).tidy().iloc[0]
        row = unseen.bao.sensitivity(*groups, strengths=[(known.r_y, known.r_z)]).tidy().iloc[0]
        truth = sum(
            sign * true_mean(world, path) for sign, path in zip((1, -1), groups, strict=False)
        )
        yield {
            "outcome": "risk" if world.risk else "measured",
            "hidden": ("lasting" if world.lasting else "fresh") + ", causes loss" * world.loss,
            "periods": world.n_periods,
            "estimand": estimand,
            "r_y": known.r_y,
            "r_z": known.r_z,
            "bias": row.estimate - truth,
            "std_error": row.std_error,
            "shift": row.estimate - known.estimate,
            "bound": row.bias,
            "covered": row.conf_low <= truth <= row.conf_high,
        }


def hidden(run):
    """``bias`` is against the truth. ``shift`` is against the fit that has u, and is less noisy."""
    worlds = [
        Hidden(n_periods, risk, lasting, loss)
        for risk, (lasting, loss), n_periods in product(
            (False, True), [(False, False), (True, False), (True, True)], (1, 2, 3)
        )
        if n_periods > 1 or lasting == loss
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bao_xr.BaoWarning)
        rows = [
            row
            for world in worlds
            for seed in range(1, max(run.replicates // 500, 1) + 1)
            for row in cells(world, N_UNITS, seed)
        ]
    keys = ["outcome", "hidden", "periods", "estimand"]
    table = pd.DataFrame(rows).groupby(keys, sort=False).mean().reset_index()
    return table.assign(
        bound_to_bias=table["bound"] / table["bias"].abs(),
        bound_to_shift=table["bound"] / table["shift"].abs(),
    )


TABLES = {"hidden": hidden}
