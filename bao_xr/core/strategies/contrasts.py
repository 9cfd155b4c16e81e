"""Compare two curves."""

import numpy as np

from bao_xr._arrays import Floats, Ints


def contrast_curves(values: Floats, scale: str, places: Ints) -> tuple[Floats, Floats]:
    """Return the contrast at each time, and its gradient: times by both curves' times.

    ``values`` is two curves by times, and ``places`` the times' periods from zero. Ratios are on
    the log scale.
    """
    weights = np.eye(len(places))
    with np.errstate(all="ignore"):
        if scale == "ratio":
            each, slope = np.log(values), 1 / values
        elif scale == "hazard_ratio":
            hazard = -np.log1p(-values)
            each, slope = np.log(hazard), 1 / (hazard * (1 - values))
        else:
            each, slope = values, np.ones_like(values)
        difference = each[0] - each[1]
    if scale == "time_free":
        # Each period adds one less its risk. Between the times, risk runs in a straight line.
        periods, knots = np.arange(places[-1] + 1), np.append(-1, places)
        lines = np.array([np.interp(periods, knots, np.append(0, one)) for one in weights]).T
        weights = -lines.cumsum(axis=0)[places]
    known = np.isfinite(difference)
    estimate = np.where(known, weights @ np.where(known, difference, 0.0), np.nan)
    slope = np.where(known, slope, 0.0)
    return estimate, np.hstack([weights * slope[0], -weights * slope[1]])
