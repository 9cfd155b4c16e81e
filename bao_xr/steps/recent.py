"""Hand the latest projection from one step to the next, so that a chain projects once.

The key holds a hash of everything that the projection read, and a miss computes the same numbers,
so this changes the time taken and nothing else. The entry goes when its residuals do.
"""

import weakref

import numpy as np

from bao_xr._arrays import Bools
from bao_xr.core.projection import Projection
from bao_xr.panel.record import Settings

_latest: dict[int, tuple[Settings, Bools, Projection]] = {}


def remember(
    settings: Settings, complete: Bools, projection: Projection, owner: np.ndarray
) -> None:
    """Keep a projection until ``owner`` is freed, or another takes its place."""
    _latest.clear()
    _latest[id(owner)] = settings, complete, projection
    weakref.finalize(owner, _latest.pop, id(owner), None)


def recall(settings: Settings, complete: Bools) -> Projection | None:
    """Return the projection of a verified Dataset with these settings, if it is the latest."""
    for known, was_complete, projection in list(_latest.values()):
        if known == settings and np.array_equal(was_complete, complete):
            return projection
    return None
