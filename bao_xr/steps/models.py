"""The terms of a marginal structural model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats
from bao_xr.core.structural import pseudo_inverse
from bao_xr.errors import InputError, counted, listing
from bao_xr.panel.paths import path_labels, path_treatments, path_variables
from bao_xr.steps.formulas import MAX_COLUMNS, evaluate, parse, variables_of


@dataclass(frozen=True)
class Terms:
    """A model's matrix on the rows that it was built for.

    Attributes
    ----------
    spec
        Repeats a formula on other rows. None for the saturated model.
    modifiers
        The baseline covariates that the model uses.
    """

    matrix: Floats
    names: list[str]
    spec: Any = None
    modifiers: tuple[str, ...] = ()

    def at(self, paths: list[str], n_periods: int, kind: str, n_levels: int) -> Floats:
        """Evaluate the terms on other paths."""
        for path in paths:
            if len(path) != n_periods or not set(path) <= set("0123456789"[:n_levels]):
                raise InputError(
                    f"{path!r} is not a path: one has {counted(n_periods, 'digit')}, each from 0 "
                    f"to {n_levels - 1}."
                )
        return evaluate(self.spec, path_variables(path_treatments(paths), kind, n_levels))[0]


def build_terms(
    model: str,
    treatments: Floats,
    kind: str,
    n_levels: int,
    argument: str = "model",
    baseline: pd.DataFrame | None = None,
) -> Terms:
    """Evaluate a named model or a formula on rows of treatments, and of baseline covariates."""
    if not isinstance(model, str):
        raise InputError(
            f'{argument}= must be "additive", "cumulative", "saturated" or a '
            f"formula, not {model!r}."
        )
    if model == "saturated":
        return _saturated(treatments, kind)
    frame = path_variables(treatments, kind, n_levels)
    prefix = {"additive": "z", "cumulative": "cumulative"}.get(model)
    if prefix:
        model = " + ".join(name for name in frame.columns if name.startswith(prefix))
    own = set(frame.columns)
    if baseline is not None:
        frame = frame.join(baseline.drop(columns=list(own), errors="ignore"))
    terms = parse(model, frame, argument)
    if not terms:
        raise InputError(f"{argument}={model!r} has no terms.")
    modifiers = {name for term in terms for name in variables_of(term)} - own
    return Terms(*evaluate(terms, frame), tuple(sorted(modifiers)))


def _saturated(treatments: Floats, kind: str) -> Terms:
    """An intercept for the first path that occurs, and each other path's difference from it."""
    if kind == "continuous":
        raise InputError(
            'A continuous treatment has no saturated model. Use "cumulative" or a formula.'
        )
    paths, number = np.unique(treatments, axis=0, return_inverse=True)
    if len(paths) > MAX_COLUMNS:
        raise InputError(
            f"A saturated model of {len(paths):,} paths is over the limit of {MAX_COLUMNS:,} "
            'terms. Use "cumulative" or a formula.'
        )
    matrix = (number.reshape(-1, 1) == np.arange(len(paths))) * 1.0
    matrix[:, 0] = 1.0
    return Terms(matrix, ["Intercept", *(f"path[{label}]" for label in path_labels(paths)[1:])])


def check_identified(terms: Terms, paths: list[str] | None) -> None:
    """Refuse a model with terms that the observed treatments cannot tell apart."""
    entangled = pseudo_inverse(terms.matrix.T @ terms.matrix)[1]
    if entangled.any():
        seen = f"{counted(len(paths), 'path')} ({listing(paths, 8)})" if paths else "treatments"
        raise InputError(
            f"The observed {seen} cannot tell these terms apart, or never vary in them: "
            f"{listing(np.array(terms.names)[entangled], 10)}. Drop some of them, or use a "
            'smaller model, such as "cumulative".'
        )
