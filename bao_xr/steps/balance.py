"""The ``balance`` step."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bao_xr.core.diagnostics import Measures, path_chance_scores, path_measures, weight_spread
from bao_xr.core.pooled import pooled_chance_scores, pooled_measures
from bao_xr.core.projection import Projection, project
from bao_xr.errors import InputError, listing, warn
from bao_xr.panel import record
from bao_xr.panel.schema import text_array
from bao_xr.steps.arrays import Arrays, make_sample, values_of
from bao_xr.steps.features import Features, FeatureSpec, build_features, by_period
from bao_xr.steps.given import Weights, with_given_weights
from bao_xr.steps.weigh import weighed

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
    if weights is not None:
        ds = with_given_weights(ds, weights)
    arrays = Arrays(record.without(weighed(ds).ds, "balance"))
    before, after = _measures(arrays, arrays.projection)
    dims = ("stage", arrays.dim, "feature")
    sample = arrays.sample
    if arrays.dim == "term":
        spread = [weight_spread(arrays.weights[sample.complete])] * arrays.ds.sizes["term"]
    else:
        spread = [weight_spread(arrays.weights[sample.path_rows(p)]) for p in arrays.weighed_paths]
    added: dict[str, Any] = {
        "stage": text_array(STAGES),
        "residual_imbalance": (dims, np.array([before.residual, after.residual])),
        "asmd": (dims, np.array([before.asmd, after.asmd])),
        "target_distance": (dims, np.array([before.distance, after.distance])),
    }
    for name, values in zip(("cv", "max", "zeros"), np.array(spread).T, strict=True):
        added[f"weight_{name}"] = (dims[1], values)
    specs = None if extra is None else by_period(extra, arrays.ds, "extra")
    if specs is not None:
        added |= _check_extra(arrays, specs)
    return record.write(arrays.ds.assign(added), "balance", {"extra": specs})


def _measures(arrays: Arrays, projection: Projection) -> list[Measures]:
    stages = (projection.sample.mass, arrays.weights)
    if arrays.dim == "term":
        terms = values_of(arrays.ds, "terms", "unit", "term")
        return [pooled_measures(projection, terms, weights) for weights in stages]
    scale, paths = arrays.settings["weigh"]["scale"], arrays.weighed_paths
    return [path_measures(projection, scale, paths, weights) for weights in stages]


def _check_extra(arrays: Arrays, specs: list[str]) -> dict[str, Any]:
    """Project the balanced and the extra features together, and score the extra ones."""
    own, more = arrays.features, build_features(arrays.ds, arrays.study, specs, "extra")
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
    sample = make_sample(arrays.study, both, arrays.complete)
    projection = project(sample, arrays.plan_for(both))
    imbalance = np.array([stage.residual[:, ~balanced] for stage in _measures(arrays, projection)])
    if arrays.dim == "term":
        terms = values_of(arrays.ds, "terms", "unit", "term")
        scores = pooled_chance_scores(projection, balanced, terms, arrays.weights)
    else:
        scores = path_chance_scores(projection, balanced, arrays.weighed_paths, arrays.weights)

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
        "extra_imbalance": (("stage", arrays.dim, "extra_feature"), imbalance),
        "extra_z": ((arrays.dim, "extra_feature"), scores),
        "extra_flagged": ("extra_feature", flagged),
    }


def balanced(ds: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with verified balance measures, computing them if they are not there."""
    if not isinstance(ds, xr.Dataset) or not record.has(ds, "balance"):
        return balance(ds)
    record.verify(ds, "balance")
    return ds
