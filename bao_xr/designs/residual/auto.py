"""The paper's fourth step as a loop: add the terms that are out of balance. No outcome is read."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from bao_xr._arrays import Bools, Floats
from bao_xr.core.weighting import Weighed, weigh_program
from bao_xr.designs.extra import beyond_chance
from bao_xr.designs.residual.design import Design
from bao_xr.designs.residual.projected import Projected
from bao_xr.errors import InputError
from bao_xr.formulas.features import Features, build_features
from bao_xr.solvers import Route

#: The most terms that are tried.
_MOST_TRIALS = 40


def grow_features(projected: Projected, design_of: Callable[[Projected], Design]) -> Projected:
    """Add flagged squares and products, worst first, unless a path would lose its balance."""
    study, design = projected.study, design_of(projected)
    design.check()
    both = build_features(study, ["quadratic"] * len(study.times), "features")
    chosen = np.isin(both.labels, projected.features.labels)
    everything, linear = replace(projected, features=both).projection, chosen.copy()
    weights, feasible = _weigh(design)
    tried = chosen.copy()
    for _ in range(_MOST_TRIALS):
        if tried.all():
            break
        scores = design.chance_scores(everything, chosen, weights)
        worst = np.zeros(len(chosen))
        worst[~chosen] = np.abs(scores).max(axis=0) * beyond_chance(scores)
        if not worst[~tried].any():
            break
        term = np.arange(len(chosen)) == np.argmax(worst * ~tried)
        tried |= term
        trial = replace(projected, features=_some(both, chosen | term))
        with suppress(InputError):  # There may be too few units to project it.
            new_weights, still = _weigh(design_of(trial))
            if still[feasible].all():
                chosen, weights, feasible = chosen | term, new_weights, still
    features = _some(both, chosen)
    added = np.array(both.labels)[chosen & ~linear].tolist()
    settings = replace(projected.settings, sources=features.sources, added=added)
    return replace(projected, features=features, settings=settings)


def _some(features: Features, chosen: Bools) -> Features:
    places = np.flatnonzero(chosen)
    labels, sources = [features.labels[j] for j in places], [features.sources[j] for j in places]
    return Features(features.values[:, places], labels, features.period[places], sources)


def _weigh(design: Design) -> tuple[Floats, Bools]:
    """Return the default weights, and which programs they balance."""
    weights, feasible = np.zeros(len(design.sample.mass)), []
    for program, rows in zip(design.programs(), design.rows, strict=True):
        fit = cast(
            Weighed, weigh_program(program.with_delta(design.default_delta), "soften", Route())
        )
        weights[rows] = fit.solution.weights
        feasible.append(fit.status == "balanced")
    return weights, np.array(feasible)
