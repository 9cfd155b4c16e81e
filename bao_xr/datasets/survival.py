"""A simulated cohort with an event, a competing event, loss, and treatment that persists."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import expit

from bao_xr._arrays import Floats
from bao_xr.datasets.design import Design, coin, simulated
from bao_xr.designs.strategies.rules import Strategy, start_when
from bao_xr.errors import check_choice, check_whole
from bao_xr.study.schema import COMPETING

_FROM_TREATMENT = np.array([-0.4, 0.2, 0.0])
_ON_TREATMENT = np.array([0.7, -0.4, 0.3])
_ON_EVENT = np.array([0.6, -0.3, 0.3])
_THRESHOLD, _GRACE = 0.5, 2
_STRATEGIES: dict[str, Strategy] = {
    "never": 0,
    "always": 1,
    "start": start_when(f"x1 > {_THRESHOLD}"),
    "grace": start_when(f"x1 > {_THRESHOLD}", _GRACE),
}


def survival(
    n_periods: int = 6, *, outcome: Literal["event", "measured"] = "event", bend: bool = False
) -> Design:
    """Three covariates drive treatment, loss and the event. Treatment lowers the risk.

    The design's strategies are ``never``, ``always``, ``start`` (when ``x1`` passes 0.5) and
    ``grace`` (the same, with a grace of two periods). Its truth, keyed as ``"never@6"``, comes
    from simulating a million units under each, the first time that it is read.

    Parameters
    ----------
    n_periods
        With more than ten, the event is rarer in each.
    outcome
        ``"measured"`` has no events, and records the event's log odds, with noise, in every period.
    bend
        Let both treatment and the event also rise with the distance of ``x2`` from zero.
    """
    check_choice("outcome", outcome, ("event", "measured"))
    world = _World(check_whole("n_periods", n_periods, 1), outcome == "measured", bool(bend))
    name = f"Cohort, T = {n_periods}" + ", measured" * world.measured + ", bent" * world.bend
    return Design(name, world.draw, "", _Truth(world), strategies=_STRATEGIES)


@dataclass(frozen=True)
class _World:
    n_periods: int
    measured: bool
    bend: bool

    def periods(
        self, n: int, rng: np.random.Generator, strategy: str | None = None
    ) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Yield each period's covariates and treatment, and the two events' log odds."""
        x, since = rng.standard_normal((n, 3)), np.zeros(n)
        z: Floats = np.zeros(n)
        for t in range(self.n_periods):
            distance = self.bend * (np.abs(x[:, 1]) - 0.8)
            z = coin(rng, x @ _ON_TREATMENT + 0.6 * distance + (4 * z - 2) * (t > 0))
            since += (since > 0) | (x[:, 0] > _THRESHOLD)
            if strategy in ("never", "always"):
                z = np.full(n, float(strategy == "always"))
            elif strategy is not None:
                z = np.where(since > _GRACE * (strategy == "grace"), 1.0, z * (since > 0))
            base = -3.2 if self.n_periods <= 10 else -4.2
            yield x, z, -4.2 + 0.4 * x[:, 2], base - 0.5 * z + x @ _ON_EVENT + 0.8 * distance
            x = 0.7 * x + np.outer(z, _FROM_TREATMENT) + rng.normal(0, 0.7, (n, 3))

    def draw(self, n: int, rng: np.random.Generator) -> xr.Dataset:
        covariates = np.full((n, self.n_periods, 3), np.nan)
        treatment, outcome = np.full((2, n, self.n_periods), np.nan)
        followed = np.ones(n, dtype=bool)
        for t, (x, z, competing, event) in enumerate(self.periods(n, rng)):
            covariates[followed, t], treatment[followed, t] = x[followed], z[followed]
            followed &= coin(rng, -3.5 + 0.5 * x[:, 0] + 0.3 * z) == 0
            if self.measured:
                outcome[followed, t] = (event + rng.standard_normal(n))[followed]
            else:
                outcome[followed, t] = np.where(coin(rng, competing), COMPETING, coin(rng, event))[
                    followed
                ]
                followed &= outcome[:, t] == 0
        data = {"covariates": covariates, "treatment": treatment}
        if self.measured:
            data |= {"period_outcomes": outcome[:, :, None], "outcomes": outcome[:, -1:].copy()}
        else:
            data["events"] = outcome
        return simulated(data)

    def curve(self, strategy: str) -> Floats:
        n, found = 1_000_000, []
        free, risk = np.ones(n), 0.0
        for _, _, competing, event in self.periods(n, np.random.default_rng(0), strategy):
            free *= expit(-competing)
            risk += np.mean(free * expit(event))
            free *= expit(-event)
            found.append(event.mean() if self.measured else risk)
        return np.array(found)


@dataclass(frozen=True)
class _Truth(Mapping[str, float]):
    world: _World

    def __getitem__(self, key: str) -> float:
        strategy, _, period = key.partition("@")
        if key not in list(self):
            raise KeyError(key)
        return float(_curve(self.world, strategy)[int(period) - 1])

    def __iter__(self) -> Iterator[str]:
        return (f"{name}@{t + 1}" for name in _STRATEGIES for t in range(self.world.n_periods))

    def __len__(self) -> int:
        return len(_STRATEGIES) * self.world.n_periods


_curve = cache(_World.curve)
