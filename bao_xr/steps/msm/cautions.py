"""What a reader of a result must be told, one note for each cause."""

from functools import partial

import numpy as np

from bao_xr._arrays import Floats
from bao_xr.core.inference.bootstrap import Replicates
from bao_xr.core.inference.covariance import FEW_CLUSTERS, FEW_UNITS
from bao_xr.core.inference.estimates import Bend, Estimates
from bao_xr.core.inference.scarcity import FEW_EVENTS, Events
from bao_xr.core.sample import Unsorted, reciprocal
from bao_xr.designs.residual.design import Design, Modelled
from bao_xr.designs.residual.fit import ResidualFit
from bao_xr.errors import Note, counted, listing
from bao_xr.study.schema import labels
from bao_xr.study.settings import MSMSettings

_MANY_CLUSTERS = 20


def cautions(
    estimates: Estimates, modelled: Modelled, outcomes: list[str], settings: MSMSettings
) -> list[str]:
    """Return the notes on an estimate."""
    terms, paths = modelled.terms.names, modelled.paths
    quantities = terms + [f"the mean of path {path}" for path in paths]
    names = np.array(
        [
            q if len(outcomes) == 1 else f"{q} ({outcome})"
            for outcome in outcomes
            for q in quantities
        ]
    )
    errors = np.sqrt(estimates.covariance.diagonal())
    notes: list[str] = []

    shift = np.abs(estimates.shift.ravel())
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = shift / errors
    far = [j for j in np.argsort(-np.nan_to_num(moved).round(6), kind="stable") if moved[j] > 0.5]
    if far:
        far.sort(key=lambda j: j % len(quantities) >= len(terms))  # The model's terms first.
        size = partial(np.format_float_positional, precision=2, fractional=False, trim="-")
        each = [f"{names[j]} (by {size(shift[j])}, or {moved[j]:.1f} SE)" for j in far]
        on_terms = [
            text for j, text in zip(far, each, strict=True) if j % len(quantities) < len(terms)
        ]
        notes.append(
            Note.of(
                "Leftover imbalance may be moving these by more than half a standard error: "
                f"{listing(each)}. Use a smaller delta where that is feasible, or compare with "
                "augment=True, which corrects for it by regression.",
                f"Leftover imbalance may be moving {listing(on_terms, 1)}. Compare with "
                "augment=True." * bool(on_terms),
            )
        )
    for outcome, bend, own in zip(outcomes, estimates.bends, estimates.errors, strict=False):
        notes += bend_note(outcome, bend, own, quantities, len(terms), modelled.bend_remedy)
    if np.isnan(errors).any():
        remedy = 'se="bootstrap"' if settings.se != "bootstrap" else "a larger n_boot"
        notes.append(
            f"There are too few units for a standard error of {listing(names[np.isnan(errors)])}. "
            f"Use fewer features, or {remedy}."
        )
    if estimates.borrowed.any() and settings.se == "analytic":
        which = _paths(paths, estimates.borrowed)
        notes.append(
            Note.of(
                f"{which} too few units, or too little variation in the outcome, for an outcome "
                "regression. The other paths' slopes and error variance stand in, so those "
                'intervals are rough. Check them with se="bootstrap".',
                f"{which} too little data, so intervals are rough."
                * estimates.leans_on(estimates.borrowed),
            )
        )
    if estimates.lifted.any():
        text = (
            f"{_paths(paths, estimates.lifted)} an effective size under {FEW_UNITS}, too few for "
            f"the {settings.se}. Their variance was raised to the analytic one."
        )
        notes.append(Note.of(text, text * estimates.leans_on(estimates.lifted)))
    if estimates.discounted and settings.se != "bootstrap":
        notes.append(
            "The robust fit discounted some paths, and the standard errors treat that choice as "
            'fixed, so they may be too small. Use se="bootstrap".'
        )
    if estimates.thin.any():
        notes.append(
            f"{thin_support(np.array(quantities)[estimates.thin], settings.n_clusters)}. "
            + modelled.thin_remedy
        )
    notes += few_clusters_note(settings.n_clusters)
    if estimates.replicates is not None:
        notes += _bootstrap_notes(estimates.replicates, names)
    return notes


def rough_paths(estimates: Estimates, paths: list[str]) -> list[str]:
    """Name the paths whose own means have notes, for a contrast of them to point to."""
    moved = np.asarray((np.abs(estimates.shift) > estimates.errors / 2).any(axis=0))
    rough = (
        moved[len(moved) - len(paths) :]
        | estimates.borrowed[: len(paths)]
        | estimates.lifted[: len(paths)]
    )
    return [path for path, flag in zip(paths, rough, strict=True) if flag]


def bend_note(
    outcome: str, bend: Bend | None, errors: Floats, names: list[str], n_first: int, remedy: str
) -> list[str]:
    """Name a bend that moves an estimate by over a standard error: one of the first, if any."""
    if bend is None:
        return []
    moved = np.nan_to_num(np.abs(bend.moves) * reciprocal(np.nan_to_num(errors)))
    worst = int(moved[: n_first if moved[:n_first].max() > bend.margin else None].argmax())
    if not moved[worst] > bend.margin:
        return []
    size = (
        "more than a standard error" if bend.margin > 1 else f"{moved[worst]:.1f} standard errors"
    )
    return [
        f"{outcome} is not linear in {listing(bend.causes, 3)}, which may move {names[worst]} by "
        f"{size}. {remedy}"
    ]


def few_clusters_note(n_clusters: int | None) -> list[str]:
    few = n_clusters is not None and n_clusters < _MANY_CLUSTERS
    return [f"With only {n_clusters} clusters, intervals may be too narrow."] * few


def thin_support(names: np.ndarray, clustered: object) -> str:
    few = f"{FEW_CLUSTERS} clusters" if clustered else f"{FEW_UNITS} units"
    return f"In effect, fewer than {few} determine {listing(names)}"


def scarce_events(fit: ResidualFit, outcomes: Unsorted, n_terms: int) -> list[str]:
    """Note where an outcome leaves its usual value so seldom that no normal interval holds."""
    scarce = event_counts(fit.design, labels(fit.ds, "outcome"), outcomes, fit.weights, n_terms)
    note = (
        f"Few weighted units have the event, or few lack it: {listing(scarce, 8)}. Intervals that "
        "lean on these are rough, and ratios most of all. Prefer a model with fewer terms to a "
        "contrast of such paths."
    )
    return [note] if scarce else []


def event_counts(
    design: Design, names: list[str], outcomes: Unsorted, weights: Floats, n_terms: int
) -> list[str]:
    """List the programs with too few events, among the units that have weight."""
    scarce = []
    for name, y in zip(names, design.sample.take(outcomes).T, strict=True):
        events = [each.happened & (weights > 0) for each in Events.of(y)]
        for title, rows in zip(design.titles, design.rows, strict=True) if events else []:
            if (rarer := min(int(each[rows].sum()) for each in events)) < FEW_EVENTS * n_terms:
                scarce.append(f"{name} in {title.lower()} ({rarer})")
    return scarce


def _paths(paths: list[str], chosen: np.ndarray) -> str:
    names = listing(np.array(paths)[chosen])
    return f"Path {names} has" if chosen.sum() == 1 else f"Paths {names} have"


def _bootstrap_notes(replicates: Replicates, names: np.ndarray) -> list[str]:
    notes = []
    failed, done = replicates.failures.total(), len(replicates.draws)
    if failed:
        notes.append(
            f"{failed} of {failed + done} bootstrap replicates failed and are left out, which can "
            "make intervals too narrow. The commonest cause: "
            f"{replicates.failures.most_common(1)[0][0]}"
        )
    lacking = np.isnan(replicates.draws).reshape(done, -1)
    if lacking.any():
        counts = lacking.sum(axis=0)
        which = [
            f"{names[j]} ({counts[j]})" for j in np.argsort(-counts, kind="stable") if counts[j]
        ]
        notes.append(
            f"A rare path was absent from {counted(int(lacking.any(axis=1).sum()), 'resample')} of "
            f"{done}. Each standard error uses the resamples that could estimate it. Missed: "
            f"{listing(which)}."
        )
    return notes
