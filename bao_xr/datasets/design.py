"""A simulated design: a way to draw studies, and the truth about them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import expit

from bao_xr._arrays import Floats
from bao_xr.designs.strategies.rules import Strategy
from bao_xr.errors import InputError, check_whole
from bao_xr.study.schema import DIMS, text_array


@dataclass(frozen=True)
class Design:
    """A data-generating process whose marginal structural model is known.

    Parameters
    ----------
    name
        What tables call it.
    draw
        A function of a number of units and a NumPy Generator that returns a study.
    model
        The true model, as :func:`bao_xr.msm` takes it.
    truth
        Its coefficients, by term; with several outcomes, by (outcome, term).
    means
        The true path means, keyed likewise by path, if they are known.
    strategies
        For a design that is analysed by :func:`bao_xr.follow`. Its ``truth`` is then keyed by
        strategy and time, as ``"never@6"``, and its ``model`` is not used.
    """

    name: str
    draw: Callable[[int, np.random.Generator], xr.Dataset]
    model: str
    truth: Mapping[str, float] | Mapping[tuple[str, str], float]
    means: Mapping[str, float] | Mapping[tuple[str, str], float] | None = None
    strategies: Mapping[str, Strategy] | None = None

    def sample(self, n: int, seed: int = 0) -> xr.Dataset:
        """Draw a simulated study of n units."""
        return self.draw(
            check_whole("n", n, 1), np.random.default_rng(check_whole("seed", seed, 0))
        )


def coin(rng: np.random.Generator, log_odds: Floats) -> Floats:
    return (rng.random(len(log_odds)) < expit(log_odds)) * 1.0


def check_dropout(dropout: float) -> None:
    if not 0 <= dropout < 1:
        raise InputError(f"dropout is the share of units lost, from 0 up to 1, not {dropout!r}.")


def as_study(
    covariates: Sequence[Floats],
    treatments: Sequence[Floats],
    outcome: Floats,
    dropout: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Label each period's draws, and lose about ``dropout`` of the units, informatively.

    After each period's treatment, the log odds of being lost rise by 0.5 for each SD of that
    period's first covariate, and by 0.3 for each unit of treatment.
    """
    x, z, y = np.stack(covariates, axis=1), np.column_stack(treatments), outcome.copy()
    if dropout:
        risk = 0.5 * (x[:, :, 0] - x[:, :, 0].mean(axis=0)) / x[:, :, 0].std(axis=0) + 0.3 * z
        base = brentq(lambda a: 1 - expit(-a - risk).prod(axis=1).mean() - dropout, -40, 40)
        gone = (rng.random(z.shape) < expit(base + risk)).cumsum(axis=1) > 0
        x[:, 1:][gone[:, :-1]] = z[:, 1:][gone[:, :-1]] = y[gone[:, -1]] = np.nan
    data = {"covariates": x, "treatment": z, "outcomes": y[:, None]}
    return simulated(data)


def simulated(data: dict[str, Floats]) -> xr.Dataset:
    """Label a simulated study's variables."""
    n, n_periods, n_covariates = data["covariates"].shape
    coords = {
        "unit": np.arange(n),
        "time": np.arange(1, n_periods + 1),
        "covariate": text_array(f"x{c + 1}" for c in range(n_covariates)),
    } | ({"outcome": text_array("y")} if "outcomes" in data else {})
    variables = {name: (DIMS[name], values) for name, values in data.items()}
    return xr.Dataset(variables, coords, {"source": "simulated"})
