"""Put weights from another method in a fit's place, to measure their balance."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bao_xr._arrays import Floats, effective_size
from bao_xr.core.diagnostics import path_measures
from bao_xr.core.pooled import pooled_measures
from bao_xr.errors import InputError, listing
from bao_xr.panel import record
from bao_xr.panel.schema import labels, text_array
from bao_xr.steps.arrays import values_of
from bao_xr.steps.weigh import weigh, weighed

Weights: TypeAlias = xr.DataArray | pd.Series | ArrayLike


def with_given_weights(ds: xr.Dataset, weights: Weights) -> xr.Dataset:
    """Return a fit with these weights, by the study's own paths or terms."""
    fitted = isinstance(ds, xr.Dataset) and record.has(ds, "weigh")
    arrays = weighed(ds if fitted else weigh(ds, np.inf))
    ds, dim, sample = record.without(arrays.ds, "balance"), arrays.dim, arrays.sample
    values = _aligned(weights, ds.get_index("unit"))
    values = np.where(~arrays.complete & np.isnan(values), 0.0, values)
    arrays.refuse_units(
        ~(np.isfinite(values) & (values >= 0)), "Weights are negative or missing", "Correct them."
    )
    arrays.refuse_units(
        ~arrays.complete & (values > 0),
        "Weights are positive",
        "Those units were lost: give them zero.",
    )

    ordered = values[sample.order]
    if dim == "term":
        groups = [ordered] * ds.sizes[dim]
    else:
        groups = [ordered[sample.path_rows(path)] for path in arrays.weighed_paths]
    if empty := [name for name, w in zip(labels(ds, dim), groups, strict=True) if not w.any()]:
        raise InputError(f"The weights are all zero for {listing(empty)}. Use weigh(paths=[...]).")
    if dim == "term":
        measures = pooled_measures(
            arrays.projection, values_of(ds, "terms", "unit", "term"), ordered
        )
    else:
        measures = path_measures(
            arrays.projection, arrays.settings["weigh"]["scale"], arrays.weighed_paths, ordered
        )
    ds = (
        ds.drop_vars(["candidate", "tuning_score", "tuning_choice"], errors="ignore")
        .assign(
            {
                name: xr.full_like(ds[name], np.nan)
                for name in ("delta", "shadow_price", "least_delta")
            },
        )
        .assign(
            weights=("unit", values),
            ess=(dim, list(map(effective_size, groups))),
            status=(dim, text_array(["given"] * len(groups))),
            imbalance=((dim, "feature"), measures.residual),
        )
    )
    return record.write(ds, "weigh", arrays.settings["weigh"] | {"given": True, "tuning": None})


def _aligned(weights: Weights, units: pd.Index) -> Floats:
    if (
        isinstance(weights, xr.DataArray)
        and weights.ndim == 1
        and weights.dims[0] in weights.coords
    ):
        weights = weights.to_series()
    if isinstance(weights, pd.Series):
        if not weights.index.is_unique or len(units.difference(weights.index)):
            lacking = listing(units.difference(weights.index))
            fault = f"lacks those labelled {lacking}" if lacking else "repeats some"
            raise InputError(f"The index of weights= must hold each unit once, but {fault}.")
        weights = weights.loc[units]
    values = np.asarray(weights)
    if values.shape != (len(units),) or values.dtype.kind not in "fiu":
        raise InputError(
            f"weights= needs one number for each of {len(units):,} units, but has shape "
            f"{values.shape}. From a comparison, take one method: .weights[name]."
        )
    return values.astype(float)
