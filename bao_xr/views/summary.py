"""What a reader of the study needs to know about its design."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr.errors import counted, listing
from bao_xr.panel import record
from bao_xr.panel.paths import level_codes
from bao_xr.panel.schema import Study, labels, tallies
from bao_xr.steps.arrays import Arrays, group_dim, values_of
from bao_xr.steps.features import left_out
from bao_xr.steps.weigh import weighed
from bao_xr.views.reports import Report


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A study's units, dropout, settings and paths. It shows as text or as HTML."""

    _report: Report

    def to_frame(self) -> pd.DataFrame:
        """Return each path's size, effective size, status and worst imbalance."""
        table = self._report.tables[0]
        return table.set_index(table.columns[0])

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()


def summary(ds: xr.Dataset) -> Summary:
    """Describe the units, the dropout, the settings, and each path's size and balance.

    The study is weighed with the defaults if it has not been. No outcome's values are shown.

    Examples
    --------
    >>> fit = bao_xr.datasets.study1().sample(1000, seed=1).bao.weigh()
    >>> fit.bao.summary().to_frame().columns.tolist()
    ['n_units', 'ess', 'status', 'worst_imbalance', 'worst_feature']
    """
    arrays = weighed(ds)
    ds, settings, study = arrays.ds, arrays.settings, arrays.study
    record.verify(ds, "balance")
    facts = [
        *_units(ds, study, settings.get("panel", {})),
        *_features(arrays),
        *_weights(ds, settings["weigh"]),
    ]
    return Summary(
        Report("Balancing by adaptive orthogonalization", facts, [path_table(ds)], _notes(ds))
    )


def path_table(ds: xr.Dataset) -> pd.DataFrame:
    dim = group_dim(ds)
    size = np.abs(values_of(ds, "imbalance", dim, "feature"))
    status = labels(ds, "status")
    # Many features tie at a common tolerance, so one is named only if it lies beyond the tightest.
    tied = size.max(axis=1) <= values_of(ds, "delta", dim, "feature").min(axis=1) + 1e-5
    worst = np.array(labels(ds, "feature"))[size.round(6).argmax(axis=1)]
    table = pd.DataFrame(
        {
            dim: labels(ds, dim),
            "n_units": ds["n_units"].values,
            "ess": ds["ess"].values,
            "status": status,
            "worst_imbalance": size.max(axis=1).round(9),
            "worst_feature": np.where(tied & (np.array(status) == "balanced"), "", worst),
        }
    )
    if "tuning_choice" in ds:
        table.insert(3, "tuned_delta", ds["tuning_choice"].values)
    if ds["least_delta"].notnull().any():
        table["least_delta"] = ds["least_delta"].values
    return table


def _units(ds: xr.Dataset, study: Study, panel: record.Settings) -> list[tuple[str, str]]:
    n, complete = ds.sizes["unit"], ds["complete"].values.astype(bool)
    units = f"{n:,}, over {counted(len(study.times), 'period')} ({listing(study.times, 8)})"
    if panel.get("left_out"):
        units += f"; {panel['left_out']:,} more left out, with no record of the first"
    if study.sample_weight is not None:
        units += "; with sample weights"
    coding = level_codes(study.levels)
    if study.kind == "binary":
        coding = f"treated (1) is {study.levels[1]}, untreated (0) is {study.levels[0]}"
    stage = np.bincount(
        np.isfinite(study.treatment[~complete]).sum(axis=1), minlength=len(study.times) + 1
    )
    when = [f"the treatment of period {time}" for time in study.times] + ["the outcome"]
    lost = [f"{count:,} before {place}" for count, place in zip(stage, when, strict=True) if count]
    dropout = f"{stage.sum():,} ({stage.sum() / n:.1%}): {listing(lost, 8)}" if lost else "none"
    facts = [
        ("Units", units),
        ("Treatment", f"{panel.get('treatment', 'treatment')}: {coding or 'continuous'}"),
        ("Dropout", dropout),
    ]
    if filled := panel.get("filled"):
        facts.append(("Missing", f"filled in, with an indicator: {tallies(filled)}"))
    return facts


def _features(arrays: Arrays) -> list[tuple[str, str]]:
    ds, study, settings = arrays.ds, arrays.study, arrays.settings["orthogonalize"]
    specs = settings["features"]
    spec = (
        specs[0]
        if len(set(specs)) == 1
        else "; ".join(map(": ".join, zip(study.times, specs, strict=True)))
    )
    how = f"{settings['strata']} strata"
    how += "" if settings["lags"] is None else f", {counted(settings['lags'], 'lag')}"
    how += ", logistic for 0/1 features" if settings["binary"] == "logistic" else ""
    facts = [("Features", f"{ds.sizes['feature']:,} ({spec}), {how}")]
    if unused := left_out(ds, study, arrays.features):
        facts.append(("Left out", f"in no feature, so not adjusted for: {listing(unused, 12)}"))
    if settings["explained"]:
        names = listing(settings["explained"], 12)
        facts.append(("Explained", f"constant or fixed by history, so not constrained: {names}"))
    if settings["n_borrowed"]:
        thin = [f"{h} ({counted(n, 'unit')}, uses {wider})" for h, n, wider in settings["borrowed"]]
        names = listing(thin, 6, settings["n_borrowed"])
        facts.append(("Borrowed", f"histories too thin for a regression of their own: {names}"))
    return facts


def _weights(ds: xr.Dataset, settings: record.Settings) -> list[tuple[str, str]]:
    if settings.get("given"):
        return [("Weights", "given to balance(), from another method")]
    asked = ds["delta"].where(ds["status"] != "widened").values
    asked = asked[~np.isnan(asked)]
    if settings["tuning"]:
        delta = f"delta tuned among {listing(f'{c:g}' for c in ds['candidate'].values)}"
    elif len(asked):
        delta = f"delta {asked.min():g}" + (
            f" to {asked.max():g}" if asked.max() > asked.min() else ""
        )
    else:
        delta = "delta widened throughout"
    how = f"{delta}, in SDs of the {settings['scale']}; least {settings['objective']}"
    how += f"; pooled against {settings['pool']}" if settings["pool"] else ""
    how += ", under further constraints" if settings["constraints"] else ""
    unweighed = int(ds["complete"].sum() - ds["n_units"].sum())
    how += (
        f"; {counted(unweighed, 'unit')} in other paths not weighed"
        if settings["paths"] and unweighed
        else ""
    )
    return [("Weights", how)]


def _notes(ds: xr.Dataset) -> list[str]:
    notes = []
    if ds["status"].isin(["softened", "widened"]).any():
        notes.append(
            "Where the status is not balanced, no weights meet delta, and some confounding "
            "remains. least_delta is the smallest tolerance that could be met."
        )
    if "modifier" in ds.coords:
        notes.append(f"Left to the model, as effect modifiers: {listing(labels(ds, 'modifier'))}.")
    if "extra_flagged" in ds:
        flagged = ds["extra_feature"].values[ds["extra_flagged"].values.astype(bool)]
        checked = counted(ds.sizes["extra_feature"], "extra term")
        notes.append(f"Imbalanced beyond chance, of {checked}: {listing(flagged, 12) or 'none'}.")
    return notes
