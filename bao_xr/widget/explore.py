"""Open the widget. ipywidgets and matplotlib load only here."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from bao_xr.widget.explorer import Explorer


def explore(ds: xr.Dataset) -> Explorer:
    """Open a widget for choosing delta and the features, with the outcome out of sight.

    It starts from the study's own settings. The widget's ``dataset`` is the current fit, and its
    ``code`` is a line that reproduces that fit. Its ``delta``, ``features``, ``path`` and ``view``
    can be set from code. In a fit by strategy, ``path`` is a strategy, and a slider's left end is
    0.

    Examples
    --------
    >>> widget = bao_xr.datasets.study1().sample(500, seed=1).bao.explore()
    >>> widget.delta = 0.02
    >>> widget.code
    "study.bao.orthogonalize('linear').bao.weigh(delta=0.02)"
    """
    from bao_xr.widget.explorer import Explorer

    return Explorer(ds)
