"""The variables that ``balance`` adds to a fit of residuals."""

from dataclasses import replace
from typing import Any

import numpy as np

from bao_xr._arrays import Floats
from bao_xr.core.balance import Measures, weight_spread
from bao_xr.core.projection import Projection
from bao_xr.designs.extra import STAGES, flag_extra, with_extra
from bao_xr.designs.residual.design import Design
from bao_xr.study.schema import text_array


def residual_balance(design: Design, weights: Floats, specs: list[str] | None) -> dict[str, Any]:
    before, after = _measures(design, weights, design.projection)
    dims = ("stage", design.dim, "feature")
    added: dict[str, Any] = {
        "stage": text_array(STAGES),
        "residual_imbalance": (dims, np.array([before.residual, after.residual])),
        "asmd": (dims, np.array([before.asmd, after.asmd])),
        "target_distance": (dims, np.array([before.distance, after.distance])),
    }
    spread = np.array([weight_spread(weights[rows]) for rows in design.rows])
    for name, values in zip(("cv", "max", "zeros"), spread[design.program_of].T, strict=True):
        added[f"weight_{name}"] = (design.dim, values)
    if specs is not None:
        added |= _check_extra(design, weights, specs)
    return added


def _measures(design: Design, weights: Floats, projection: Projection) -> list[Measures]:
    stages = (projection.sample.mass, weights)
    return [design.measures(projection, each) for each in stages]


def _check_extra(design: Design, weights: Floats, specs: list[str]) -> dict[str, Any]:
    """Project the balanced and the extra features together, and score the extra ones."""
    both, balanced = with_extra(design.study, design.projected.features, specs)
    projection = design.project(replace(design.projected, features=both))
    imbalance = np.array(
        [stage.residual[:, ~balanced] for stage in _measures(design, weights, projection)]
    )
    scores = design.chance_scores(projection, balanced, weights)

    labels = text_array(both.labels)[~balanced]
    flagged = flag_extra(scores, labels)
    return {
        "extra_feature": labels,
        "extra_imbalance": (("stage", design.dim, "extra_feature"), imbalance),
        "extra_z": ((design.dim, "extra_feature"), scores),
        "extra_flagged": ("extra_feature", flagged),
    }
