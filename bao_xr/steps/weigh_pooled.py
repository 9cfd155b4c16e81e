"""Weigh a study as one pool, against a model's terms."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats, Ints, effective_size
from bao_xr.core.pooled import Pool
from bao_xr.core.projection import project
from bao_xr.core.sample import reciprocal
from bao_xr.core.structural import spans
from bao_xr.errors import InputError, listing
from bao_xr.panel.schema import text_array
from bao_xr.solvers import Program
from bao_xr.steps.arrays import Arrays
from bao_xr.steps.features import category_columns, covariate_frame
from bao_xr.steps.models import Terms, build_terms, check_identified, modifier_columns
from bao_xr.steps.weigher import Outcome, Weigher

MAX_CONSTRAINTS = 5000
MAX_VALUES = 1_000_000_000


def unit_terms(arrays: Arrays, model: str, argument: str) -> tuple[Terms, Floats, pd.DataFrame]:
    """Evaluate a model on the complete units.

    Returns its terms; their matrix, with rows of zeros for the other units; and the modifiers that
    it reads, for all units.
    """
    study = arrays.study
    complete = arrays.complete
    frame = covariate_frame(arrays.ds, study, 0)
    terms = build_terms(
        model,
        study.treatment[complete],
        study.kind,
        len(study.levels),
        argument,
        frame[complete],
        modifiers=frame[sorted(_fixed_over_time(arrays))],
    )
    check_identified(terms, None)
    matrix = np.zeros((len(complete), len(terms.names)))
    matrix[complete] = terms.matrix
    return terms, matrix, frame[list(terms.modifiers)]


def _fixed_over_time(arrays: Arrays) -> set[str]:
    study = arrays.study
    later = study.covariates[:, 1:]
    steady = (np.isnan(later) | (later == study.covariates[:, :1])).all(axis=(0, 1))
    fixed = {name for c, name in enumerate(study.names) if study.measured[0, c] and steady[c]}
    groups = category_columns(arrays.ds, study)
    return fixed | {name for name, columns in groups.items() if fixed.issuperset(columns)}


def check_main_effects(matrix: Floats, modifiers: Floats, names: list[str], argument: str) -> None:
    """Refuse a model that leaves out a modifier, which the weights do not balance."""
    lacking = ~spans(matrix, np.column_stack([np.ones(len(matrix)), modifiers]))
    if lacking[1:].any():
        raise InputError(
            f"{argument}= lacks a main effect of "
            f"{listing(np.array(names)[lacking[1:]])}. The weights "
            "leave a modifier to the model, so without it the estimates are confounded. Write the "
            'interaction with *, as in "cumulative * female".'
        )


class PooledWeigher(Weigher):
    """One program for all complete units."""

    dim = "term"
    # Whatever a tolerance leaves adds up over periods, and exact balance costs almost no ESS.
    default_delta = 0.0
    remedy = "Use fewer features, a model with fewer terms, or fewer periods."

    def __init__(self, arrays: Arrays, model: str) -> None:
        terms, matrix, read = unit_terms(arrays, model, "pool")
        complete = arrays.complete
        others = np.ptp(terms.matrix, axis=0) > 0
        self.terms = np.column_stack([complete, matrix[:, others]])
        names = ["Intercept", *np.array(terms.names)[others].tolist()]
        n_constraints = len(names) * len(arrays.features.labels)
        if n_constraints > MAX_CONSTRAINTS or n_constraints * complete.sum() > MAX_VALUES:
            raise InputError(
                f"{len(names):,} terms times {len(arrays.features.labels):,} features make "
                f"{n_constraints:,} constraints on {complete.sum():,} units. The limits are "
                f"{MAX_CONSTRAINTS:,} constraints and {MAX_VALUES:,} values. {self.remedy}"
            )
        self.modifiers, self.modifier_names = modifier_columns(terms, read)
        self.modifiers -= self.modifiers.mean(axis=0)
        self.modifiers *= reciprocal(self.modifiers.std(axis=0))
        check_main_effects(terms.matrix, self.modifiers[complete], self.modifier_names, "pool")
        super().__init__(arrays, names, ["The pool"])

    @cached_property
    def _pool(self) -> Pool:
        arrays = self.arrays
        if not self.modifier_names:
            return Pool(arrays.sample, arrays.projection.residuals, self.terms)
        # Modifiers count as history. So their own residuals vanish, and the other covariates are
        # balanced to their means given the modifiers, as the model's effects are defined.
        projection = project(arrays.sample, replace(arrays.plan, modifiers=self.modifiers))
        return Pool(arrays.sample, projection.residuals, self.terms)

    @cached_property
    def programs(self) -> list[Program]:
        return [self._pool.program(0.0)]

    @property
    def columns(self) -> list[str]:
        return [
            f"{term} × {label}" for term in self.groups for label in self.arrays.features.labels
        ]

    def rows(self, index: int) -> Ints:
        return self._pool.rows

    def describe(self, weights: Floats) -> dict[str, Any]:
        each = np.ones(len(self.groups), dtype=np.int64)
        added = self.arrays.unit_variables(weights) | {
            "term": text_array(self.groups),
            "terms": (("unit", "term"), self.terms),
            "n_units": ("term", each * len(self.rows(0))),
            "ess": ("term", each * effective_size(weights)),
        }
        if self.modifier_names:
            added["modifier"] = text_array(self.modifier_names)
            added["modifiers"] = ("unit", "modifier"), self.modifiers
        return added

    def _opening(self, outcomes: list[Outcome], infeasible: str) -> str:
        return f"The pooled program was {infeasible}ed, which leaves some confounding."
