"""Settle one program as the user asked, and label the answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.core.weighting import Weighed, relax, tune, weigh_program
from bao_xr.panel.schema import text_array
from bao_xr.solvers import Program, Route
from bao_xr.steps.infeasibility import Shortfall, diagnose
from bao_xr.steps.tolerances import Delta


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``weigh`` that bear on solving."""

    delta: Delta
    infeasible: str
    route: Route
    candidates: list[float]
    n_resamples: int
    seed: int

    @property
    def tuned(self) -> bool:
        return isinstance(self.delta, str) and self.delta == "tune"

    @property
    def start(self) -> Delta:
        """Tolerances to build the programs with."""
        return self.candidates[0] if self.tuned else self.delta


@dataclass(frozen=True)
class Outcome:
    """A program's weights, what went wrong if anything did, and its tuning."""

    fit: Weighed
    shortfall: Shortfall | None
    choice: float
    scores: Floats | None


def settle(
    program: Program, request: Request, name: str, columns: list[str], order: Callable[[], Ints]
) -> Outcome:
    """Solve or tune. Under ``infeasible="raise"`` softened weights serve the message."""
    scores, choice = None, np.nan
    if request.tuned:
        # A stream for each name, so that a path's choice does not depend on the other paths.
        rng = np.random.default_rng([request.seed, *name.encode()])
        fit, best, scores = tune(
            program,
            request.candidates,
            request.infeasible,
            request.route,
            order(),
            request.n_resamples,
            rng,
        )
        choice = request.candidates[best]
        program = program.with_delta(choice)
    else:
        fit = weigh_program(program, request.infeasible, request.route)
    if fit is None:
        fit = relax(program, "soften", request.route)
    shortfall = None if fit.status == "balanced" else diagnose(name, program, fit, columns)
    return Outcome(fit, shortfall, choice, scores)


def group_variables(dim: str, outcomes: list[Outcome], request: Request) -> dict[str, Any]:
    """Stack one outcome for each path."""
    fits = [outcome.fit for outcome in outcomes]
    wide = (dim, "feature")
    variables: dict[str, Any] = {
        "status": (dim, text_array(fit.status for fit in fits)),
        "delta": (wide, np.array([fit.program.delta for fit in fits])),
        "imbalance": (wide, np.array([fit.solution.imbalance for fit in fits])),
        "shadow_price": (wide, np.array([fit.shadow_price for fit in fits])),
        "least_delta": (dim, [o.shortfall.least if o.shortfall else np.nan for o in outcomes]),
    }
    if request.tuned:
        variables["candidate"] = ("candidate", request.candidates)
        variables["tuning_score"] = ((dim, "candidate"), np.array([o.scores for o in outcomes]))
        variables["tuning_choice"] = (dim, [outcome.choice for outcome in outcomes])
    return variables
