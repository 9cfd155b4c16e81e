"""Weigh a study path by path."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bao_xr._arrays import Floats, Ints, effective_size
from bao_xr.core.pathwise import PathPrograms
from bao_xr.errors import InfeasibleError, InputError, raise_all, suggestion
from bao_xr.panel.paths import path_label
from bao_xr.panel.roles import as_list
from bao_xr.panel.schema import text_array
from bao_xr.steps.arrays import Arrays
from bao_xr.steps.infeasibility import report
from bao_xr.steps.solving import Outcome, Request, group_variables, settle
from bao_xr.steps.tolerances import DEFAULT_DELTA, tolerances


def choose_paths(arrays: Arrays, paths: Sequence[str] | None) -> Ints:
    """Return the sample's numbers for the paths asked for, in the sample's order."""
    names = arrays.path_names
    if paths is None:
        return np.arange(len(names))
    wanted = {
        path_label(name, arrays.sample.n_periods, arrays.study.kind) for name in as_list(paths)
    }
    if not wanted:
        raise InputError("paths= is empty. List the paths to weigh, or leave it out for all.")
    unknown = sorted(wanted.difference(names))
    raise_all([f"No complete unit follows path {n!r}. {suggestion(n, names)}" for n in unknown])
    return np.array([path for path, name in enumerate(names) if name in wanted])


@dataclass
class PathWeigher:
    """Solves the chosen paths' programs, as often as asked, without projecting again."""

    arrays: Arrays
    paths: Ints
    scale: str

    def __post_init__(self) -> None:
        self.programs = PathPrograms(self.arrays.sample, self.arrays.residuals, self.scale)
        self.names = [self.arrays.path_names[path] for path in self.paths]

    def caution(self) -> str | None:
        """Say, before any solving, if most paths have too few units for their constraints."""
        sample = self.arrays.sample
        sizes = np.diff(sample.strata[-1][self.paths])[:, 0]
        n_features = len(sample.period) - len(self.arrays.settings["orthogonalize"]["explained"])
        thin = sizes <= n_features
        if len(sizes) <= 8 or thin.mean() <= 0.5:
            return None
        return (
            f"{thin.sum():,} of {len(sizes):,} paths have no more units than the {n_features} "
            f"features ({np.sum(sizes == 1):,} have one unit), so they cannot be balanced one by "
            'one. Pool them with weigh(pool="cumulative"), or weigh only the common ones, as in '
            'weigh(paths=["always", "never"]).'
        )

    def solve(self, request: Request) -> tuple[dict[str, Any], str | None]:
        """Return the variables that ``weigh`` adds, and a warning if one is due."""
        arrays, sample = self.arrays, self.arrays.sample
        delta = tolerances(request.start, "path", self.names, arrays.features, DEFAULT_DELTA)
        outcomes = [
            settle(
                self.programs.program(path, row),
                request,
                f"Path {name}",
                arrays.features.labels,
                partial(sample.content_order, sample.path_rows(path)),
            )
            for path, name, row in zip(self.paths, self.names, delta, strict=True)
        ]
        notice = self._notice(outcomes, request.infeasible)
        weights = np.zeros(len(sample.mass))
        for path, outcome in zip(self.paths, outcomes, strict=True):
            rows = sample.path_rows(path)
            weights[rows] = outcome.fit.solution.weights * sample.mass[rows].sum()
        return self.describe(weights) | group_variables("path", outcomes, request), notice

    def describe(self, weights: Floats) -> dict[str, Any]:
        """Label weights that are in the sample's order, and count each path's units."""
        sample = self.arrays.sample
        number = np.full(len(weights), -1)
        every = np.ones(len(sample.strata[-1]), dtype=bool)
        sizes = np.diff(sample.strata[-1])[:, 0]
        number[sample.members(sample.n_periods, every)] = np.repeat(np.arange(len(sizes)), sizes)
        number = sample.unsort(number)
        return {
            "path": text_array(self.names),
            "weights": ("unit", sample.unsort(weights)),
            "complete": ("unit", number >= 0),
            "unit_path": ("unit", text_array([*self.arrays.path_names, ""])[number]),
            "n_units": ("path", sizes[self.paths]),
            "ess": ("path", [effective_size(weights[sample.path_rows(p)]) for p in self.paths]),
        }

    def _notice(self, outcomes: list[Outcome], infeasible: str) -> str | None:
        shortfalls = [outcome.shortfall for outcome in outcomes if outcome.shortfall]
        if not shortfalls:
            return None
        remedy = "Use fewer features, leave paths out with paths=[...], or "
        if infeasible == "raise":
            raise InfeasibleError(report(shortfalls, "", remedy + 'pass infeasible="soften".'))
        units = sum(shortfall.n_units for shortfall in shortfalls)
        opening = (
            f"{len(shortfalls):,} of {len(outcomes):,} paths, with {units:,} of "
            f"{sum(o.fit.program.size for o in outcomes):,.0f} units, were {infeasible}ed: their "
            "means remain partly confounded."
        )
        return report(shortfalls, opening, remedy + "pool them with pool=.")
