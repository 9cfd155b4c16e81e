"""Refit a study quickly as its tolerance and features change."""

import inspect
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bao_xr.core.frontier import Frontier
from bao_xr.designs.choose import design_for
from bao_xr.designs.residual.projected import Projected
from bao_xr.designs.residual.weigher import Request, Settled, Weigher
from bao_xr.errors import BaoWarning, InputError
from bao_xr.steps.orthogonalize import orthogonalize, run_orthogonalize
from bao_xr.steps.weigh import CANDIDATES, weigh, weighed
from bao_xr.study.record import Record
from bao_xr.study.schema import labels
from bao_xr.study.settings import OrthogonalizeSettings, Tuning


@dataclass(frozen=True)
class Choice:
    """What can be varied. ``features`` is "linear", "quadratic", or "as given"."""

    features: str
    delta: float
    overrides: dict[str, float] = field(default_factory=dict)
    tuned: bool = False

    @property
    def tolerance(self) -> Any:
        """The argument that ``weigh`` takes."""
        if self.tuned:
            return "tune"
        return {...: self.delta, **self.overrides} if self.overrides else self.delta


@dataclass(frozen=True)
class Trial:
    """A choice's weights, as arrays by the names that ``weigh`` would give them."""

    weigher: Weigher
    outcomes: list[Settled]
    values: dict[str, Any]


class Refitter:
    """Keeps a study's projections, programs and last duals between solves."""

    def __init__(self, ds: xr.Dataset) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BaoWarning)
            self._fit = fit = weighed(Record.read(ds), "explore()")
        fit.refuse_given("Explore the study without them.")
        self._projecting, self._weighing = fit.record.get(OrthogonalizeSettings), fit.settings
        self._route = fit.route(None, "Explore the study without them.")
        self._candidates = fit.candidates or list(CANDIDATES)
        self._tuning = self._weighing.tuning or Tuning(n_resamples=1000, seed=0)
        self._weighers: dict[str, tuple[Record, Weigher]] = {}
        self._frontiers: dict[str, Frontier] = {}
        self.first = self._first_choice()

    def _first_choice(self) -> Choice:
        ds, specs = self._fit.ds, set(self._projecting.features)
        features = specs.pop() if specs in ({"linear"}, {"quadratic"}) else "as given"
        if self._weighing.tuning:
            return Choice(features, self._candidates[0], tuned=True)
        delta = self._fit.by_group("delta")
        asked = delta.min(axis=0)  # Widening only raises a tolerance.
        if (delta[ds["status"].values != "widened"] != asked).any():
            raise InputError(
                "This fit's delta differs by path, which the widget cannot show. Explore "
                "ds.bao.weigh() instead."
            )
        values, counts = np.unique(asked, return_counts=True)
        common = float(values[counts.argmax()])
        others = zip(labels(ds, "feature"), asked.tolist(), strict=True)
        return Choice(features, common, {label: d for label, d in others if d != common})

    def _projection_arguments(self, features: str) -> dict[str, Any]:
        specs: Any = features
        if features == "as given":
            given = self._projecting.features
            times = self._fit.design.study.times
            specs = given[0] if len(set(given)) == 1 else dict(zip(times, given, strict=True))
        return {"features": specs} | {
            k: getattr(self._projecting, k) for k in ("strata", "lags", "binary")
        }

    def _weighing_arguments(self, choice: Choice) -> dict[str, Any]:
        kept = ("scale", "infeasible", "paths", "pool", "solver", "objective")
        arguments = {"delta": choice.tolerance} | {
            key: getattr(self._weighing, key) for key in kept
        }
        tuning = {"candidates": tuple(self._candidates), **self._tuning}
        return arguments | (tuning if choice.tuned else {})

    def _prepared(self, features: str) -> tuple[Record, Weigher]:
        if features not in self._weighers:
            record, projected = self._fit.record.without("weigh"), self._fit.design.projected
            if features != self.first.features:
                record, projected = run_orthogonalize(
                    record, **self._projection_arguments(features)
                )
            elif not np.array_equal(projected.complete, projected.study.complete):
                projected = Projected.restore(record)  # The outcomes changed after weighing.
            design = design_for(self._weighing)(projected, self._weighing)
            self._weighers[features] = record, Weigher(design)
        return self._weighers[features]

    def trial(self, choice: Choice) -> Trial:
        weigher, infeasible = self._prepared(choice.features)[1], self._weighing.infeasible
        request = Request(
            choice.tolerance, infeasible, self._route, self._candidates, **self._tuning
        )
        outcomes = weigher.solve(request)
        weigher.notice(outcomes, infeasible)
        added = weigher.variables(outcomes, request)
        values = {name: v[1] if isinstance(v, tuple) else v for name, v in added.items()}
        return Trial(weigher, outcomes, values)

    def frontier(self, features: str) -> Frontier:
        if features not in self._frontiers:
            arguments = self._weighing.infeasible, self._route, self._candidates
            self._frontiers[features] = self._prepared(features)[1].frontier(*arguments)
        return self._frontiers[features]

    def dataset(self, choice: Choice) -> xr.Dataset:
        """Run the public step, from a cold start, so that ``code`` gives the very same numbers."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BaoWarning)
            return weigh(self._prepared(choice.features)[0].ds, **self._weighing_arguments(choice))

    def code(self, choice: Choice) -> str:
        """Write the chain that gives a choice's fit, with only the arguments that it needs."""
        projecting = _call(orthogonalize, self._projection_arguments(choice.features), "features")
        weighing = _call(weigh, self._weighing_arguments(choice), "delta")
        return f"study.bao.{projecting.replace('features=', '', 1)}.bao.{weighing}"


def _call(function: Any, arguments: dict[str, Any], always: str) -> str:
    defaults = inspect.signature(function).parameters
    needed = {k: v for k, v in arguments.items() if k == always or v != defaults[k].default}
    return f"{function.__name__}({', '.join(f'{k}={_source(v)}' for k, v in needed.items())})"


def _source(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_source(k)}: {_source(v)}" for k, v in value.items()) + "}"
    if value is Ellipsis:
        return "..."
    return "float('inf')" if value == np.inf else repr(value)
