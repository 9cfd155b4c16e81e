"""Weigh a study path by path."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bao_xr._arrays import Floats, Ints, effective_size
from bao_xr.core.pathwise import PathPrograms
from bao_xr.errors import InputError, raise_all, suggestion
from bao_xr.panel.paths import path_label
from bao_xr.panel.roles import as_list
from bao_xr.panel.schema import text_array
from bao_xr.solvers import Program
from bao_xr.steps.arrays import Arrays
from bao_xr.steps.weigher import Outcome, Weigher

MAX_PATHS = 1000


def _fewer_paths(arrays: Arrays) -> str:
    sizes = arrays.sample.path_sizes
    largest = [arrays.path_names[path] for path in np.argsort(-sizes, kind="stable")[:2]]
    return (
        f"Weigh only the common ones, as in weigh(paths={json.dumps(largest)}). Or pool them, as "
        'in weigh(pool="cumulative"), which is valid only if that model is right.'
    )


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


class PathWeigher(Weigher):
    """A program for each chosen path."""

    dim = "path"
    default_delta = 0.001
    remedy = (
        "Use fewer features, free a rare one with delta={name: np.inf}, leave paths out with "
        "paths=[...], or pool them with pool=."
    )

    def __init__(self, arrays: Arrays, paths: Sequence[str] | None, scale: str) -> None:
        if arrays.study.kind == "continuous":
            raise InputError(
                "A continuous treatment has no paths to weigh one by one. Name a model to balance "
                'against, as in weigh(pool="cumulative").'
            )
        self.paths, self.scale = choose_paths(arrays, paths), scale
        if len(self.paths) > MAX_PATHS:
            raise InputError(
                f"The units follow {len(self.paths):,} paths, too many to weigh one by one: the "
                f"limit is {MAX_PATHS:,}. {_fewer_paths(arrays)}"
            )
        names = [arrays.path_names[path] for path in self.paths]
        super().__init__(arrays, names, [f"Path {name}" for name in names])

    @cached_property
    def programs(self) -> list[Program]:
        builder = PathPrograms(self.arrays.sample, self.arrays.projection.residuals, self.scale)
        return [builder.program(path, 0.0) for path in self.paths]

    @property
    def columns(self) -> list[str]:
        return self.arrays.features.labels

    def rows(self, index: int) -> slice:
        return self.arrays.sample.path_rows(self.paths[index])

    def caution(self) -> str | None:
        sizes = self.arrays.sample.path_sizes[self.paths]
        n_features = len(self.columns) - len(self.arrays.settings["orthogonalize"]["explained"])
        thin = sizes <= n_features
        if len(sizes) <= 8 or thin.mean() <= 0.5:  # So few are better described one by one.
            return None
        return (
            f"{thin.sum():,} of {len(sizes):,} paths have no more units than the {n_features} "
            f"features ({np.sum(sizes == 1):,} have one unit), so they cannot be balanced one by "
            f"one. {_fewer_paths(self.arrays)}"
        )

    def describe(self, weights: Floats) -> dict[str, Any]:
        sizes = self.arrays.sample.path_sizes[self.paths]
        return self.arrays.unit_variables(weights) | {
            "path": text_array(self.groups),
            "n_units": ("path", sizes),
            "ess": ("path", [effective_size(weights[self.rows(i)]) for i in range(len(sizes))]),
        }

    def _opening(self, outcomes: list[Outcome], infeasible: str) -> str:
        sizes = [outcome.shortfall.n_units for outcome in outcomes if outcome.shortfall]
        return (
            f"{len(sizes):,} of {len(outcomes):,} paths, with {sum(sizes):,} of "
            f"{sum(o.fit.program.size for o in outcomes):,.0f} units, "
            f"{'was' if len(sizes) == 1 else 'were'} {infeasible}ed, which leaves some confounding."
        )
