"""What cutting follow-up into whole periods does to the crude risk."""

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints


def coarsening_notes(length: Floats, happened: Bools) -> list[str]:
    """Say when units censored part-way through periods raise the risk by a material amount.

    Such a period keeps its events but not those units. The yardstick is Kaplan-Meier on the exact
    lengths, and material is over half its standard error and over 1% of the risk.
    """
    ends = np.arange(1, np.ceil(length.max()) + 1, dtype=int)
    whole = np.where(happened, np.ceil(length), np.floor(length))
    (exact, error), (coarse, _) = (_risks(each, happened, ends) for each in (length, whole))
    excess = coarse - exact
    if not len(raised := np.flatnonzero(excess > np.maximum(error / 2, exact / 100) + 1e-9)):
        return []
    first, worst = raised[0], raised[excess[raised].argmax()]
    return [
        f"Censoring within periods makes risks too high from period {ends[first]}: "
        f"{coarse[worst]:.3g} at {ends[worst]}, against {exact[worst]:.3g} from exact times. "
        "Shorten every=, or end sooner with periods=."
    ]


def _risks(length: Floats, happened: Bools, ends: Ints) -> tuple[Floats, Floats]:
    """Return Kaplan-Meier's risks at some times, and Greenwood's standard errors."""
    times, events = np.unique(length[happened], return_counts=True)
    at_risk = len(length) - np.searchsorted(np.sort(length), times).astype(float)
    passed = np.searchsorted(times, ends, side="right")
    survival = np.append(1, np.cumprod(1 - events / at_risk))[passed]
    variance = np.append(0, np.cumsum(events / at_risk / np.maximum(at_risk - events, 1)))[passed]
    return 1 - survival, survival * np.sqrt(variance)
