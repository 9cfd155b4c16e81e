"""Hand a fit to other tools."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr.errors import warn
from bao_xr.steps.weigh import weighed
from bao_xr.study.paths import path_variables
from bao_xr.study.record import Record
from bao_xr.study.schema import labels, read_outcomes
from bao_xr.study.settings import PanelSettings
from bao_xr.tables.units import level_coordinate


def to_frame(ds: xr.Dataset) -> pd.DataFrame:
    """Return a row for each unit, to merge with other data or to hand to statsmodels.

    The index is the unit, under its original name, with a level for each column of its id.
    The columns are ``path``, ``weight``, the
    variables of :func:`msm`'s formulas, the outcomes, and any ``cluster``. A lost unit has weight
    zero and no path. Least squares with these weights gives the MSM's estimates, but its standard
    errors treat the weights as fixed. Some packages need the rows of weight zero dropped first.

    Examples
    --------
    >>> frame = bao_xr.datasets.study1().sample(500, seed=1).bao.to_frame()
    >>> frame.columns.tolist()
    ['path', 'weight', 'z1', 'z2', 'cumulative', 'switches', 'never', 'always', 'y']
    """
    fit = weighed(Record.read(ds))
    ds, study = fit.ds, fit.design.study
    whole = ~np.isnan(study.treatment[:, -1])
    frame = path_variables(study.treatment[whole], study.kind, len(study.levels))
    frame = frame.set_axis(np.flatnonzero(whole)).reindex(range(len(whole)))
    frame.insert(0, "weight", ds["weights"].values.copy())
    if "unit_path" in ds:
        frame.insert(0, "path", [path or None for path in labels(ds, "unit_path")])
    for name, values in fit.design.modifiers().items():
        _add(frame, str(name), values, "modifier")
    if "cluster" in ds:
        _add(frame, "cluster", ds["cluster"].values, "label")
    if "outcomes" in ds:
        for name, values in zip(labels(ds, "outcome"), read_outcomes(ds).T, strict=True):
            _add(frame, name, values, "outcome")
    return frame.set_axis(_index(ds, study.panel))


def _index(ds: xr.Dataset, panel: PanelSettings) -> pd.Index:
    levels = [level_coordinate(name) for name in panel.unit_levels]
    if levels and all(level in ds.variables for level in levels):
        return pd.MultiIndex.from_arrays([ds[c].values for c in levels], names=panel.unit_levels)
    index = ds.get_index("unit")
    return index if isinstance(index, pd.MultiIndex) else index.rename(panel.unit)


def _add(frame: pd.DataFrame, name: str, values: Any, role: str) -> None:
    column = name
    while column in frame:
        column += f"_{role}"
    if column != name:
        warn(f"The column {name!r} is taken, so that {role} is in {column!r}.")
    frame[column] = values
