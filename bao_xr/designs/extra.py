"""Terms that were not balanced: join them to the features, and flag those that are off."""

import numpy as np
from scipy.special import ndtri

from bao_xr._arrays import Bools, Floats
from bao_xr.errors import InputError, Note, announce, listing
from bao_xr.formulas.features import Features, build_features
from bao_xr.study.schema import Study

ADD_TERMS = 'To add them, give the features as "linear + I(x**2) + x:w", or as "quadratic".'
STAGES = ("before", "after")


def with_extra(study: Study, own: Features, specs: list[str]) -> tuple[Features, Bools]:
    """Return the features with the extra ones among them, and flags for the features' own."""
    more = build_features(study, specs, "extra")
    new = [j for j, label in enumerate(more.labels) if label not in own.labels]
    if not new:
        raise InputError("extra= has no terms beyond those already balanced. Add some, or omit it.")
    period = np.append(own.period, more.period[new])
    order = np.argsort(period, kind="stable")
    names, sources = own.labels + more.labels, own.sources + more.sources
    picked = np.append(np.arange(len(own.labels)), len(own.labels) + np.array(new))[order]
    both = Features(
        np.hstack([own.values, more.values[:, new]])[:, order],
        [names[j] for j in picked],
        period[order],
        [sources[j] for j in picked],
    )
    return both, order < len(own.labels)


def beyond_chance(scores: Floats) -> Bools:
    """Flag the terms whose |z| passes a 5% Bonferroni bound, in any group."""
    return np.abs(scores).max(axis=0) > -ndtri(0.025 / max(int(np.count_nonzero(scores)), 1))


def flag_extra(scores: Floats, labels: np.ndarray) -> Bools:
    """Flag and name the terms that are imbalanced beyond chance. ``scores`` is groups by terms."""
    worst = np.abs(scores).max(axis=0)
    flagged = beyond_chance(scores)
    if flagged.any():
        ranked = [j for j in np.argsort(-worst) if flagged[j]]
        named = [f"{labels[j]} (z = {worst[j]:.1f})" for j in ranked]
        start = f"{len(ranked)} of {len(labels)} extra terms are imbalanced beyond chance: "
        matters = ". If the outcome depends on them, the estimates are biased."
        note = Note.of(
            f"{start}{listing(named, 12)}{matters} {ADD_TERMS}", start + listing(named, 2) + matters
        )
        announce([note], "summary()")
    return flagged
