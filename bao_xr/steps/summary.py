"""What a reader of the study needs to know about its design."""

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr.designs.fit import Fit
from bao_xr.display.reports import Report
from bao_xr.errors import counted, listing
from bao_xr.formulas.features import left_out
from bao_xr.results.summary import Summary
from bao_xr.steps.weigh import weighed
from bao_xr.study.paths import level_codes
from bao_xr.study.record import Record
from bao_xr.study.schema import Study, labels, tallies
from bao_xr.study.settings import OrthogonalizeSettings


def summary(ds: xr.Dataset) -> Summary:
    """Describe the units, the dropout, the settings, and each path's size and balance.

    The study is weighed with the defaults if it has not been. No outcome's values are shown.

    Examples
    --------
    >>> fit = bao_xr.datasets.study1().sample(1000, seed=1).bao.weigh()
    >>> fit.bao.summary().to_frame().columns.tolist()
    ['n_units', 'ess', 'status', 'worst_imbalance', 'worst_feature']
    """
    fit = weighed(Record.read(ds))
    fit.record.verify("balance", since="balance")
    clause, notes = fit.design.remarks()
    facts = [*_units(fit.ds, fit.design.study), *_features(fit), ("Weights", _weights(fit, clause))]
    title = "Balancing by adaptive orthogonalization"
    return Summary(Report(title, facts, [_table(fit)], _notes(fit.ds, notes)))


def _table(fit: Fit) -> pd.DataFrame:
    ds, dim, size = fit.ds, fit.design.dim, np.abs(fit.by_group("imbalance"))
    status = labels(ds, "status")
    # Many features tie at a common tolerance, so one is named only if it lies beyond the tightest.
    tied = size.max(axis=1) <= fit.by_group("delta").min(axis=1) + 1e-5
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


def _units(ds: xr.Dataset, study: Study) -> list[tuple[str, str]]:
    n, complete, panel = ds.sizes["unit"], ds["complete"].values.astype(bool), study.panel
    shown = study.times if len(study.times) <= 8 else [*study.times[:5], "...", *study.times[-2:]]
    units = f"{n:,}, over {counted(len(study.times), 'period')} ({', '.join(shown)})"
    if panel.left_out:
        units += f"; {panel.left_out:,} more left out, who were not followed in the first"
    if study.sample_weight is not None:
        units += "; with sample weights"
    if panel.n_weightless:
        units += f", and without {panel.n_weightless:,} of weight zero"
    coding = level_codes(study.levels)
    if study.kind == "binary":
        coding = f"treated (1) is {study.levels[1]}, untreated (0) is {study.levels[0]}"
    stage = np.bincount(
        np.isfinite(study.treatment[~complete]).sum(axis=1), minlength=len(study.times) + 1
    )
    when = [f"the treatment of period {time}" for time in study.times] + ["the outcome"]
    lost = [f"{count:,} before {place}" for count, place in zip(stage, when, strict=True) if count]
    dropout = f"{stage.sum():,} ({stage.sum() / n:.1%}): {listing(lost, 8)}" if lost else "none"
    if panel.n_partly_seen:
        dropout += f"; {panel.n_partly_seen:,} also inform the next period, by its lagged values"
    facts = [
        ("Units", units),
        ("Treatment", f"{panel.treatment}: {coding or 'continuous'}"),
        ("Dropout", dropout),
    ]
    if filled := panel.filled:
        facts.append(("Missing", f"filled in, with an indicator: {tallies(filled)}"))
    return facts


def _features(fit: Fit) -> list[tuple[str, str]]:
    ds, study, settings = fit.ds, fit.design.study, fit.record.get(OrthogonalizeSettings)
    specs = settings.features
    spec = (
        specs[0]
        if len(set(specs)) == 1
        else "; ".join(map(": ".join, zip(study.times, specs, strict=True)))
    )
    how = f"{settings.strata} strata"
    how += "" if settings.lags is None else f", {counted(settings.lags, 'lag')}"
    how += ", logistic for 0/1 features" if settings.binary == "logistic" else ""
    facts = [("Features", f"{ds.sizes['feature']:,} ({spec}), {how}")]
    if unused := left_out(study, fit.design.projected.features):
        facts.append(("Left out", f"in no feature, so not adjusted for: {listing(unused, 12)}"))
    if settings.explained:
        names = listing(settings.explained, 12)
        facts.append(("Explained", f"constant or fixed by history, so not constrained: {names}"))
    if settings.n_borrowed:
        thin = [f"{h} ({counted(n, 'unit')}, uses {wider})" for h, n, wider in settings.borrowed]
        names = listing(thin, 6, settings.n_borrowed)
        facts.append(("Borrowed", f"histories too thin for a regression of their own: {names}"))
    return facts


def _weights(fit: Fit, clause: str) -> str:
    ds, settings = fit.ds, fit.settings
    if settings.given:
        return "given to balance(), from another method"
    asked = ds["delta"].where(ds["status"] != "widened").values
    asked = asked[~np.isnan(asked)]
    if settings.tuning:
        delta = f"delta tuned among {listing(f'{c:g}' for c in ds['candidate'].values)}"
    elif len(asked):
        delta = f"delta {asked.min():g}" + (
            f" to {asked.max():g}" if asked.max() > asked.min() else ""
        )
    else:
        delta = "delta widened throughout"
    how = f"{delta}, in SDs of the {settings.scale}; least {settings.objective}"
    return how + ", under further constraints" * settings.constraints + clause


def _notes(ds: xr.Dataset, own: list[str]) -> list[str]:
    notes = []
    if ds["status"].isin(["softened", "widened"]).any():
        notes.append(
            "Where the status is not balanced, no weights meet delta, and some confounding "
            "remains. least_delta is the smallest tolerance that could be met."
        )
    notes += own
    if "extra_flagged" in ds:
        flagged = ds["extra_feature"].values[ds["extra_flagged"].values.astype(bool)]
        checked = counted(ds.sizes["extra_feature"], "extra term")
        notes.append(f"Imbalanced beyond chance, of {checked}: {listing(flagged, 12) or 'none'}.")
    return notes
