"""The variance of a weighted mean in which nearly every unit has the same outcome.

Such a mean's own errors may all be zero. So count two more units that differ and two that do not,
as Agresti and Coull (1998) do for a proportion.
"""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats, Rows, effective_size

#: With fewer events than this, in effect, their own errors say too little.
FEW_EVENTS = 5
#: The share of units that must have an outcome's lowest or highest value, for others to be events.
_USUAL = 0.2


@dataclass(frozen=True)
class Events:
    """The units that differ from an outcome's usual value, and by how much in mean square."""

    happened: Bools
    square: float

    @classmethod
    def binary(cls, y: Floats) -> list["Events"]:
        """Count both values of a 0/1 outcome, even if one never occurs."""
        return [cls(y == 1, 1.0), cls(y == 0, 1.0)]

    @classmethod
    def of(cls, y: Floats) -> list["Events"]:
        """Return none for a spread-out outcome, and two for a balanced binary one."""
        ends = [(end, y == end) for end in (np.nanmin(y), np.nanmax(y))]
        known = np.count_nonzero(~np.isnan(y))
        return [
            cls(~usual, float(np.nanmean((y[~usual] - end) ** 2)))
            for end, usual in ends
            if _USUAL * known <= usual.sum() < known and usual.sum() > 1
        ]


def least_variance(events: list[Events], rows: Rows, weights: Floats) -> float:
    """Return a floor for the variance of ``weights @ y[rows]``: zero if events are not scarce."""
    floor = 0.0
    for each in events:
        size = effective_size(np.abs(weights))
        count = size * np.average(each.happened[rows], weights=np.abs(weights))
        if count < FEW_EVENTS:
            share = (count + 2) / (size + 4)
            floor = max(floor, share * (1 - share) * each.square * float(weights @ weights))
    return floor
