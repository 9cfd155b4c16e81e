"""Solve a study's programs as the user asked, and label the answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.core.weighting import Weighed, relax, tune, weigh_program
from bao_xr.errors import InfeasibleError
from bao_xr.panel.schema import text_array
from bao_xr.solvers import Program, Route
from bao_xr.steps.arrays import Arrays
from bao_xr.steps.infeasibility import Shortfall, diagnose, least_if_affordable, report
from bao_xr.steps.tolerances import Delta, tolerances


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


@dataclass(frozen=True)
class Outcome:
    """A program's weights, what went wrong if anything did, and its tuning."""

    fit: Weighed
    shortfall: Shortfall | None
    choice: float
    scores: Floats | None


class Weigher(ABC):
    """Holds a study's programs, to solve as often as asked without projecting again.

    A fit reports by group: a path, or a term of a pooled model. Each path has a program of its
    own, while the terms share one.
    """

    dim: str
    default_delta: float
    remedy: str

    def __init__(self, arrays: Arrays, groups: list[str], titles: list[str]) -> None:
        self.arrays, self.groups, self.titles = arrays, groups, titles
        self._starts: dict[int, Floats] = {}
        self._least: dict[tuple[int, bytes], float] = {}

    @cached_property
    @abstractmethod
    def programs(self) -> list[Program]:
        """One for each title, at any tolerance."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names of a program's constraints."""

    @abstractmethod
    def rows(self, index: int) -> slice | Ints:
        """Return the sample's rows that a program weighs."""

    @abstractmethod
    def describe(self, weights: Floats) -> dict[str, Any]:
        """Label weights that are in the sample's order, and count each group's units."""

    @abstractmethod
    def _opening(self, outcomes: list[Outcome], infeasible: str) -> str:
        """Word how much of the fit could not be balanced."""

    def caution(self) -> str | None:
        """Say what is known to be amiss before any solving."""
        return None

    def solve(self, request: Request) -> list[Outcome]:
        asked = 0.0 if request.tuned else request.delta
        delta = tolerances(asked, self.dim, self.groups, self.arrays.features, self.default_delta)
        rows = delta.reshape(len(self.titles), -1)
        return [self._settle(index, row, request) for index, row in enumerate(rows)]

    def _settle(self, index: int, delta: Floats, request: Request) -> Outcome:
        program, start = self.programs[index].with_delta(delta), self._starts.get(index)
        scores, choice = None, np.nan
        if request.tuned:
            # A stream for each title, so that a path's choice does not depend on the other paths.
            rng = np.random.default_rng([request.seed, *self.titles[index].encode()])
            order = self.arrays.sample.content_order(self.rows(index))
            fit, best, scores = tune(
                program,
                request.candidates,
                request.infeasible,
                request.route,
                order,
                request.n_resamples,
                rng,
            )
            choice = request.candidates[best]
            program = program.with_delta(choice)
        else:
            fit = weigh_program(program, request.infeasible, request.route, start)
        # Under infeasible="raise", softened weights serve the error's message.
        fit = fit or relax(program, "soften", request.route)
        self._starts[index] = fit.solution.dual
        if fit.status == "balanced":
            return Outcome(fit, None, choice, scores)
        key = index, np.isfinite(program.delta).tobytes()
        if key not in self._least:
            self._least[key] = least_if_affordable(program)
        shortfall = diagnose(self.titles[index], program, fit, self._least[key], self.columns)
        if request.route.constraints is not None:
            shortfall = replace(shortfall, least=np.nan)  # It would ignore the user's constraints.
        return Outcome(fit, shortfall, choice, scores)

    def notice(self, outcomes: list[Outcome], infeasible: str) -> str | None:
        """Word the programs that were not balanced, or raise if that was asked for."""
        shortfalls = [outcome.shortfall for outcome in outcomes if outcome.shortfall]
        if shortfalls and infeasible == "raise":
            remedy = f'{self.remedy} Or pass infeasible="soften".'
            raise InfeasibleError(report(shortfalls, "", remedy))
        return (
            report(shortfalls, self._opening(outcomes, infeasible), self.remedy)
            if shortfalls
            else None
        )

    def variables(self, outcomes: list[Outcome], request: Request) -> dict[str, Any]:
        """Return what ``weigh`` adds to the Dataset."""
        sample = self.arrays.sample
        fits = [outcome.fit for outcome in outcomes]
        weights = np.zeros(len(sample.mass))
        for index, fit in enumerate(fits):
            rows = self.rows(index)
            weights[rows] = fit.solution.weights * sample.mass[rows].sum()

        def by_group(values: Any) -> np.ndarray:
            return np.repeat(values, len(self.groups) // len(fits), axis=0)

        def by_feature(values: list[Floats]) -> tuple[tuple[str, str], Floats]:
            return (self.dim, "feature"), np.reshape(values, (len(self.groups), -1))

        least = [o.shortfall.least if o.shortfall else np.nan for o in outcomes]
        added = self.describe(weights) | {
            "status": (self.dim, by_group(text_array(fit.status for fit in fits))),
            "delta": by_feature([fit.program.delta for fit in fits]),
            "imbalance": by_feature([fit.solution.imbalance for fit in fits]),
            "shadow_price": by_feature([fit.shadow_price for fit in fits]),
            "least_delta": (self.dim, by_group(least)),
        }
        if request.tuned:
            added["candidate"] = request.candidates
            added["tuning_score"] = (self.dim, "candidate"), by_group([o.scores for o in outcomes])
            added["tuning_choice"] = self.dim, by_group([outcome.choice for outcome in outcomes])
        return added

    def unweighted_imbalance(self) -> Floats:
        """Return groups by features of imbalance under the sample weights alone."""
        means = [(p.share @ p.basis)[p.n_exact :] for p in self.programs]
        return np.reshape(means, (len(self.groups), -1))
