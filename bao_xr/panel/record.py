"""The settings that travel in a Dataset's attrs, and the seals that show later edits."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
import xxhash

from bao_xr._arrays import surely_finite
from bao_xr.errors import InputError, listing

FORMAT = 1
ATTRIBUTE = "bao"
Settings = dict[str, Any]

#: The variables that each step adds.
ADDED = {
    "orthogonalize": ("feature", "feature_time", "features", "residuals"),
    "weigh": (
        *("path", "term", "candidate", "weights", "complete", "unit_path", "terms"),
        *("modifier", "modifiers"),
        *("n_units", "ess", "status", "delta", "imbalance", "shadow_price", "least_delta"),
        *("tuning_score", "tuning_choice"),
    ),
    "balance": (
        *("stage", "extra_feature", "residual_imbalance", "asmd", "target_distance"),
        *("weight_cv", "weight_max", "weight_zeros", "extra_imbalance", "extra_z", "extra_flagged"),
    ),
}
STEPS = tuple(ADDED)
# Outcomes and clusters belong to the analysis, so they may change after weighing.
_INPUTS = ("unit", "time", "covariate", "covariates", "treatment", "sample_weight", "censored")
_MARKERS = {"orthogonalize": "residuals", "weigh": "shadow_price", "balance": "residual_imbalance"}


def read(ds: xr.Dataset) -> Settings:
    """Return the Dataset's settings; a Dataset built by hand has none."""
    if ATTRIBUTE not in ds.attrs:
        return {"format": FORMAT}
    try:
        settings: Settings = json.loads(ds.attrs[ATTRIBUTE])
        newer = settings["format"] > FORMAT
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"attrs[{ATTRIBUTE!r}] does not hold bao_xr's settings. Delete that attribute, then "
            "run orthogonalize() again."
        ) from error
    if newer:
        raise InputError(
            f"This Dataset has format version {settings['format']}, and this bao_xr reads versions "
            f"up to {FORMAT}. Upgrade bao_xr to open it."
        )
    return settings


def write(ds: xr.Dataset, step: str, settings: Settings) -> xr.Dataset:
    """Record a step's settings, and seal what it read and wrote."""
    if step in ADDED:
        settings = {**settings, "seal": _seal(ds, _sealed(step))}
    whole = {**read(ds), step: settings}
    return ds.assign_attrs({ATTRIBUTE: json.dumps(whole, allow_nan=False)})


def without(ds: xr.Dataset, step: str) -> xr.Dataset:
    """Drop what a step and the later ones added."""
    settings = read(ds)
    undone = STEPS[STEPS.index(step) :]
    for name in undone:
        taken = [variable for variable in ADDED[name] if variable in ds.variables]
        if taken and name not in settings and _MARKERS[name] not in taken:
            raise InputError(
                f"{name}() writes to {listing(map(repr, taken))}, which this Dataset already "
                "uses. Rename yours with ds.rename(...)."
            )
        ds = ds.drop_vars(taken) if taken else ds
    kept = {key: value for key, value in settings.items() if key not in undone}
    return ds.assign_attrs({ATTRIBUTE: json.dumps(kept)})


def has(ds: xr.Dataset, step: str) -> bool:
    """Whether a step has run. Refuses results that have lost their settings."""
    if step in read(ds):
        return True
    if _MARKERS[step] in ds.variables:
        raise InputError(
            f"This Dataset holds the results of {step}() but not its settings: its attrs were "
            "dropped. Run the steps again from orthogonalize(), with the settings that you want."
        )
    return False


def verify(ds: xr.Dataset, through: str) -> None:
    """Refuse a Dataset that changed after any step up to this one."""
    settings = read(ds)
    for step in STEPS[: STEPS.index(through) + 1]:
        if step not in settings:
            continue
        then, now = settings[step]["seal"], _seal(ds, _sealed(step))
        changed = [name for name in _sealed(step) if then.get(name) != now.get(name)]
        if changed:
            raise InputError(
                f"The Dataset changed after {step}(): {listing(map(repr, changed))} no longer "
                "match what it saw, as happens after sel, where or assignment. Its results "
                f"describe other data. Run {step}() again, and the steps after it."
            )


def write_result(ds: xr.Dataset, settings: Settings) -> xr.Dataset:
    """Record and seal the Dataset behind a result."""
    return write(ds, "msm", {**settings, "seal": _seal(ds, map(str, ds.variables))})


def verify_result(ds: xr.Dataset) -> None:
    seal = read(ds)["msm"]["seal"]
    if _seal(ds, seal) != seal:
        raise InputError(
            "This result's Dataset changed after to_dataset(). Use it as it was saved."
        )


def _sealed(step: str) -> tuple[str, ...]:
    return (_INPUTS if step == STEPS[0] else ()) + ADDED[step]


def _seal(ds: xr.Dataset, names: Iterable[str]) -> dict[str, str]:
    return {name: _digest(name, ds.variables[name]) for name in names if name in ds.variables}


def _digest(name: str, variable: xr.Variable) -> str:
    """Hash the values, whatever order of dimensions or dtype a file gave them."""
    dims = sorted(map(str, variable.dims), reverse=name != "residuals")  # As each lies in memory.
    values = variable.transpose(*dims).values
    digest = xxhash.xxh3_64(repr((dims, values.shape)).encode())
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]").view("<i8")
    if values.dtype.kind in "iu":
        digest.update(np.ascontiguousarray(values, dtype="<i8").data)
    elif values.dtype.kind in "fb":
        flat = np.ascontiguousarray(values, dtype="<f8").reshape(-1)
        for start in range(0, len(flat), 1 << 16):
            chunk = flat[start : start + (1 << 16)]
            if not surely_finite(chunk):  # NaN has many bit patterns.
                chunk = np.where(np.isnan(chunk), np.inf, chunk)
            digest.update(chunk.data)
    else:
        items = values.ravel().tolist()
        try:
            joined = "\0".join(items)
        except TypeError:
            joined = "\0".join(map(str, items))
        digest.update(joined.encode("utf-8", "replace"))
    return digest.hexdigest()
