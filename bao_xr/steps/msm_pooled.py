"""Set up the model of a pooled fit."""

import numpy as np

from bao_xr._arrays import Floats
from bao_xr.core.pooled_estimator import UnitModel
from bao_xr.core.structural import spans
from bao_xr.errors import InputError, listing
from bao_xr.panel.paths import path_name
from bao_xr.panel.schema import labels
from bao_xr.steps.arrays import Arrays, values_of
from bao_xr.steps.models import Terms
from bao_xr.steps.weigh_pooled import check_main_effects, unit_terms


def pooled_model(
    arrays: Arrays, model: str, link: str
) -> tuple[UnitModel, Terms, list[str], Floats]:
    """Return the model, its terms, the paths to report means for, and their mean terms."""
    ds, study = arrays.ds, arrays.study
    terms, matrix, modifiers = unit_terms(arrays, model, "model")
    complete = arrays.complete
    balanced = values_of(ds, "terms", "unit", "term")
    unbalanced = ~spans(balanced[complete], terms.matrix)
    if unbalanced.any():
        raise InputError(
            f"The weights were balanced against {listing(labels(ds, 'term'), 8)}, which does not "
            f"cover {listing(np.array(terms.names)[unbalanced])}. Run weigh(pool={model!r}) first."
        )
    if arrays.plan.modifiers is not None:
        check_main_effects(
            terms.matrix, arrays.plan.modifiers[complete], labels(ds, "modifier"), "model"
        )

    if terms.spec is None:
        treatments, first = np.unique(study.treatment[complete], axis=0, return_index=True)
        profiles = [terms.matrix[i : i + 1] for i in first]
    else:
        # The paths that hold one level throughout; for a dose, zero and one.
        treatments = np.outer(range(max(len(study.levels), 2)), np.ones(len(study.times)))
        profiles = [terms.at(z[None], modifiers if terms.modifiers else None) for z in treatments]
    rows = np.array([profile.mean(axis=0) for profile in profiles])
    names = [path_name(z, study.kind) for z in treatments]
    return UnitModel(balanced, matrix, profiles, link), terms, names, rows
