"""What every design's table of weights shares."""

from typing import Any

import pandas as pd
import xarray as xr

from bao_xr.errors import warn
from bao_xr.study.settings import PanelSettings
from bao_xr.tables.units import level_coordinate


def unit_index(ds: xr.Dataset, panel: PanelSettings) -> pd.Index:
    levels = [level_coordinate(name) for name in panel.unit_levels]
    if levels and all(level in ds.variables for level in levels):
        return pd.MultiIndex.from_arrays([ds[c].values for c in levels], names=panel.unit_levels)
    index = ds.get_index("unit")
    return index if isinstance(index, pd.MultiIndex) else index.rename(panel.unit)


def add_column(frame: pd.DataFrame, name: str, values: Any, role: str) -> None:
    column = name
    while column in frame:
        column += f"_{role}"
    if column != name:
        warn(f"The column {name!r} is taken, so that {role} is in {column!r}.")
    frame[column] = values
