"""Measure the balance of a fit's weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bao_xr.core.balance import Measures, weight_spread
from bao_xr.core.projection import Projection
from bao_xr.designs.fit import Fit
from bao_xr.errors import InputError, listing, warn
from bao_xr.formulas.features import Features, FeatureSpec, build_features, by_period
from bao_xr.steps.balance.given import Weights, with_given_weights
from bao_xr.steps.weigh import weighed
from bao_xr.study.record import Record
from bao_xr.study.schema import text_array
from bao_xr.study.settings import BalanceSettings

STAGES = ("before", "after")


def balance(
    ds: xr.Dataset, extra: FeatureSpec | None = None, *, weights: Weights | None = None
) -> xr.Dataset:
    """Measure balance before and after weighting. No outcome is used.

    Parameters
    ----------
    ds
        A study. It is weighed with the defaults if it has not been.
    extra
        Terms to check that were not balanced: ``"quadratic"``, a formula, or a mapping by period.
        A warning names those whose imbalance is beyond chance (5%, over all paths and terms).
    weights
        Another method's weights, one a unit, to measure in place of BAO's. The Dataset returned
        holds them, with the status ``"given"``: it can be summarised and plotted, but not fitted.

    Returns
    -------
    xarray.Dataset
        A new Dataset with, by stage, path and feature, ``residual_imbalance``, ``asmd`` and
        ``target_distance``; and by path ``weight_cv``, ``weight_max`` and ``weight_zeros``. With
        ``extra``, also ``extra_imbalance``, ``extra_z`` and ``extra_flagged``. A pooled fit has
        them by term.

    Examples
    --------
    >>> fit = bao_xr.datasets.study1().sample(1000, seed=1).bao.balance()
    >>> abs(fit.residual_imbalance).max(["path", "feature"]).round(3).values.tolist()[1]
    0.001
    """
    record = Record.read(ds)
    fit = weighed(record) if weights is None else with_given_weights(record, weights)
    return run_balance(fit, extra).ds


def run_balance(fit: Fit, extra: FeatureSpec | None) -> Fit:
    design = fit.design
    before, after = _measures(fit, design.projection)
    dims = ("stage", design.dim, "feature")
    added: dict[str, Any] = {
        "stage": text_array(STAGES),
        "residual_imbalance": (dims, np.array([before.residual, after.residual])),
        "asmd": (dims, np.array([before.asmd, after.asmd])),
        "target_distance": (dims, np.array([before.distance, after.distance])),
    }
    spread = np.array([weight_spread(fit.weights[rows]) for rows in design.rows])
    for name, values in zip(("cv", "max", "zeros"), spread[design.program_of].T, strict=True):
        added[f"weight_{name}"] = (design.dim, values)
    specs = None if extra is None else by_period(extra, design.study, "extra")
    if specs is not None:
        added |= _check_extra(fit, specs)
    return Fit(fit.record.without("balance").write(BalanceSettings(specs), added), design)


def _measures(fit: Fit, projection: Projection) -> list[Measures]:
    stages = (projection.sample.mass, fit.weights)
    return [fit.design.measures(projection, weights) for weights in stages]


def _check_extra(fit: Fit, specs: list[str]) -> dict[str, Any]:
    """Project the balanced and the extra features together, and score the extra ones."""
    design = fit.design
    own, more = design.projected.features, build_features(design.study, specs, "extra")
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
    balanced = order < len(own.labels)
    projection = design.project(replace(design.projected, features=both))
    imbalance = np.array([stage.residual[:, ~balanced] for stage in _measures(fit, projection)])
    scores = design.chance_scores(projection, balanced, fit.weights)

    worst = np.abs(scores).max(axis=0)
    flagged = worst > -ndtri(0.025 / max(int(np.count_nonzero(scores)), 1))
    labels = text_array(both.labels)[~balanced]
    if flagged.any():
        ranked = [j for j in np.argsort(-worst) if flagged[j]]
        warn(
            f"{len(ranked)} of {len(labels)} extra terms are imbalanced beyond chance: "
            f"{listing((f'{labels[j]} (z = {worst[j]:.1f})' for j in ranked), 12)}. If the outcome "
            "depends on them, the estimates are biased. Add them, as in "
            'orthogonalize("linear + I(x**2) + x:w"), or use orthogonalize("quadratic").'
        )
    return {
        "extra_feature": labels,
        "extra_imbalance": (("stage", design.dim, "extra_feature"), imbalance),
        "extra_z": ((design.dim, "extra_feature"), scores),
        "extra_flagged": ("extra_feature", flagged),
    }


def balanced(record: Record) -> Fit:
    """Return the fit with verified balance measures, computing them if they are not there."""
    fit = weighed(record)
    if not record.has("balance"):
        return run_balance(fit, None)
    record.verify("balance", since="balance")
    return fit
