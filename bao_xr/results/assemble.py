"""Put estimates into the Dataset behind a result."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bao_xr._arrays import Floats
from bao_xr.core.inference.estimates import Estimates
from bao_xr.errors import Note, listing
from bao_xr.formulas.models import Terms
from bao_xr.results.msm import MSMResult
from bao_xr.study.record import Record
from bao_xr.study.schema import labels, text_array
from bao_xr.study.settings import MSMSettings


def make_result(
    estimates: Estimates,
    terms: Terms,
    rows: Floats,
    paths: list[str],
    doses: list[float],
    outcomes: list[str],
    settings: MSMSettings,
) -> MSMResult:
    n_terms, whole = len(terms.names), estimates
    estimates = whole.first(n_terms + len(paths))
    shape = estimates.values.shape
    quantities = text_array(terms.names + [f"mean[{path}]" for path in paths])
    variables: dict[str, Any] = {
        "estimate": (("outcome", "term"), estimates.values[:, :n_terms]),
        "means": (("outcome", "path"), estimates.values[:, n_terms:]),
        "covariance": (
            ("outcome", "quantity", "outcome_2", "quantity_2"),
            estimates.covariance.reshape(shape + shape),
        ),
        "adjusted_r2": ("outcome", estimates.adjusted_r2),
        "terms": (("path", "term"), rows),
    }
    if estimates.replicates is not None:
        variables["replicates"] = (("replicate", "outcome", "quantity"), estimates.replicates.draws)
    if estimates.plain is not None:
        variables["plain"] = ("outcome", "quantity"), estimates.plain
    if doses:
        variables["dose"] = doses
        variables["dose_means"] = ("outcome", "dose"), whole.values[:, shape[1] :]
        variables["dose_errors"] = ("outcome", "dose"), whole.errors[:, shape[1] :]
    coords = {"term": text_array(terms.names), "path": text_array(paths)}
    coords |= dict.fromkeys(("outcome", "outcome_2"), text_array(outcomes))
    coords |= dict.fromkeys(("quantity", "quantity_2"), quantities)
    return MSMResult(Record(xr.Dataset(variables, coords)).write(settings).ds, settings, terms)


def join_results(parts: list[MSMResult], outcomes: list[str], notes: list[str]) -> MSMResult | None:
    """Join results for different outcomes, or return None if their terms or paths differ.

    The covariance between the parts is not known.
    """
    first, sets = parts[0], [part._ds.drop_vars("replicates", errors="ignore") for part in parts]
    for ds in sets[1:]:
        same = all(labels(ds, dim) == labels(first._ds, dim) for dim in ("term", "path"))
        if not (same and np.allclose(ds["terms"], first._ds["terms"])):
            return None
    ds = xr.concat(sets, "outcome", "minimal", "minimal", compat="override", join="outer")
    ds = ds.sel(outcome=outcomes, outcome_2=outcomes)
    ds = ds.assign_coords(dict.fromkeys(("outcome", "outcome_2"), text_array(outcomes)))
    for part in parts:
        own = f"{listing(labels(part._ds, 'outcome'))}: "
        notes = notes + [
            Note.of(own + note, (brief := getattr(note, "brief", note)) and own + brief)
            for note in part.notes
        ]
    settings = replace(
        max((part._settings for part in parts), key=lambda each: each.n_units),
        relaxed=next(filter(None, (part._settings.relaxed for part in parts)), None),
        notes=notes,
        findings={k: v for part in parts for k, v in part._settings.findings.items()},
    )
    return MSMResult(Record(ds).write(settings).ds, settings, first._model)


def with_note(result: MSMResult, note: str) -> MSMResult:
    settings = replace(result._settings, notes=[*result.notes, note])
    return MSMResult(Record(result._ds).write(settings).ds, settings, result._model)
