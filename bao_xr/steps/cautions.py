"""What a reader of a result must be told, one note for each cause."""

import numpy as np

from bao_xr.core.bootstrap import Replicates
from bao_xr.core.estimates import Estimates
from bao_xr.core.path_estimator import TINY_ESS
from bao_xr.errors import counted, listing
from bao_xr.panel.record import Settings

_FEW_CLUSTERS = 20


def cautions(
    estimates: Estimates,
    terms: list[str],
    paths: list[str],
    outcomes: list[str],
    settings: Settings,
) -> list[str]:
    """Return the notes. ``paths`` names the path means among the estimates."""
    quantities = terms + [f"the mean of path {path}" for path in paths]
    names = np.array(
        [
            q if len(outcomes) == 1 else f"{q} ({outcome})"
            for outcome in outcomes
            for q in quantities
        ]
    )
    errors = np.sqrt(estimates.covariance.diagonal())
    notes = []

    with np.errstate(divide="ignore", invalid="ignore"):
        moved = np.abs(estimates.shift.ravel()) / errors
    far = [j for j in np.argsort(-np.nan_to_num(moved).round(6), kind="stable") if moved[j] > 0.5]
    if far:
        far.sort(key=lambda j: j % len(quantities) >= len(terms))  # The model's terms first.
        notes.append(
            "Leftover imbalance may be moving these by more than half a standard error: "
            f"{listing(f'{names[j]} ({moved[j]:.1f} SE)' for j in far)}. Use a smaller delta where "
            "that is feasible, or compare with augment=True, which corrects for it by regression."
        )
    if np.isnan(errors).any():
        notes.append(
            f"There are too few units for a standard error of {listing(names[np.isnan(errors)])}. "
            'Use fewer features, or se="bootstrap" with more replicates.'
        )
    if estimates.borrowed.any() and settings["se"] == "analytic":
        notes.append(
            f"{_paths(paths, estimates.borrowed)} too few units, or too little variation in the "
            "outcome, for an outcome regression. The other paths' slopes and error variance stand "
            'in, so those intervals are rough. Check them with se="bootstrap".'
        )
    if estimates.lifted.any():
        notes.append(
            f"{_paths(paths, estimates.lifted)} an effective size under {TINY_ESS}, too few for "
            f"the {settings['se']}. Their variance was raised to the analytic one."
        )
    if estimates.discounted and settings["se"] != "bootstrap":
        notes.append(
            "The robust fit discounted some paths, and the standard errors treat that choice as "
            'fixed, so they may be too small. Use se="bootstrap".'
        )
    if (settings["n_clusters"] or _FEW_CLUSTERS) < _FEW_CLUSTERS:
        notes.append(f"With only {settings['n_clusters']} clusters, intervals may be too narrow.")
    if estimates.replicates is not None:
        notes += _bootstrap_notes(estimates.replicates, names)
    return notes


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
