"""The summary of a fit by strategy."""

from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr._arrays import Bools, Floats
from bao_xr.designs.facts import extra_notes, feature_facts, study_facts
from bao_xr.designs.strategies.follower import Follower
from bao_xr.designs.strategies.variables import BY_PERIOD, NO_DONORS
from bao_xr.display.reports import Report, spaced
from bao_xr.errors import counted
from bao_xr.study.schema import COMPETING, EVENT, Study, labels, values_of


def strategy_report(
    ds: xr.Dataset, follower: Follower, descriptions: dict[str, str], notes: list[str]
) -> Report:
    study, settings, delta = follower.study, follower.settings, ds["delta"].values
    history = (
        "the whole history"
        if settings.lags is None
        else f"{counted(settings.lags, 'lag')} and the earlier mean"
    )
    span = f"{delta.min():g}" + f" to {delta.max():g}" * bool(delta.max() > delta.min())
    donors = "followed from the start"
    if settings.memory is not None:
        donors = f"followed for the last {counted(settings.memory, 'period')}, and in this one"
    facts = [
        *study_facts(study, _dropout(follower), settings.target),
        *_events(study, settings.competing),
        *feature_facts(study, follower.features, settings.features, history),
        ("Strategies", "; ".join(f"{name}: {words}" for name, words in descriptions.items())),
        ("Weights", f"delta {span}; least {settings.objective}; donors have {donors}"),
    ]
    table = _table(ds, follower)
    times = spaced(len(study.times), max(2, 40 // len(descriptions)))
    shown = table[np.isin(np.arange(len(table)) % len(study.times), times)]
    if len(shown) < len(table):
        notes = [
            *notes,
            f"{len(times)} of {len(study.times)} periods are shown; to_frame() has all.",
        ]
    title = "Balancing along treatment strategies"
    return Report(
        title,
        facts,
        [shown],
        [*study.panel.notes, *notes, *extra_notes(ds)],
        len(shown),
        whole=table,
    )


def _table(ds: xr.Dataset, follower: Follower) -> pd.DataFrame:
    names = [
        "n_at_risk",
        "n_units",
        "ess",
        *["n_events"] * (follower.study.events is not None),
        "status",
    ]
    table = ds[names].to_dataframe(list(BY_PERIOD))[names].reset_index()
    table["time"] = np.tile(follower.study.times, len(follower.names))
    size = np.nan_to_num(values_of(ds, "imbalance", *BY_PERIOD, "history")).reshape(len(table), -1)
    worst = np.array(labels(ds, "history"))[size.round(6).argmax(axis=1)]
    beyond = size.max(axis=1) > float(ds["delta"].min()) + 1e-5
    table["worst_imbalance"] = np.where(
        table["status"] == NO_DONORS, np.nan, size.max(axis=1).round(6)
    )
    table["worst_feature"] = np.where(beyond, worst, "")
    return table.rename(columns={"n_units": "n_donors"})


def _dropout(follower: Follower) -> str:
    cohort = follower.cohort
    lost = ~(cohort.known[:, -1] | (cohort.ended & cohort.known).any(axis=1))[
        ~follower.study.outside
    ]
    return _lost(lost)


def _events(study: Study, competing: str) -> list[tuple[str, str]]:
    if study.events is None:
        return []
    text = f"{study.panel.event} in {counted(int(np.sum(study.events == EVENT)), 'unit')}"
    if others := int(np.sum(study.events == COMPETING)):
        role = "taken as loss" if competing == "censor" else "competing"
        text += f"; {study.panel.competing or 'another'} in {others:,}, {role}"
    return [("Events", text)]


def study_report(study: Study) -> Report:
    """Describe a study of events that has not been followed yet."""
    events = cast(Floats, study.events)
    lost = np.isnan(events[:, -1]) & ~(events > 0).any(axis=1)
    counts = {"n_at_risk": (study.reach[:, None] > np.arange(len(study.times)))}
    counts |= {"n_treated": study.treatment > 0, "n_events": events == EVENT}
    table = pd.DataFrame({"time": study.times} | {k: v.sum(axis=0) for k, v in counts.items()})
    facts = [*study_facts(study, _lost(lost), None), *_events(study, "incidence")]
    return Report("A study of events", facts, [table], study.panel.notes)


def _lost(lost: Bools) -> str:
    return f"{lost.sum():,} ({lost.mean():.1%}) not followed to the end" if lost.any() else "none"
