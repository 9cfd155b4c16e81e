"""Hand a fit to other tools."""

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr.errors import warn
from bao_xr.panel import record
from bao_xr.panel.paths import path_variables
from bao_xr.panel.schema import labels, read_outcomes, read_study
from bao_xr.steps.weigh import weighed


def to_frame(ds: xr.Dataset) -> pd.DataFrame:
    """Return a row for each unit, to merge with other data or to hand to statsmodels.

    The index is the unit, under its original name. The columns are ``path``, ``weight``, the
    variables of :func:`msm`'s formulas, the outcomes, and any ``cluster``. A lost unit has weight
    zero and no path. Least squares with these weights gives the MSM's estimates, but its standard
    errors treat the weights as fixed.

    Examples
    --------
    >>> frame = bao_xr.datasets.study1().sample(500, seed=1).bao.to_frame()
    >>> frame.columns.tolist()
    ['path', 'weight', 'z1', 'z2', 'cumulative', 'switches', 'never', 'always', 'y']
    """
    ds = weighed(ds).ds
    study = read_study(ds)
    whole = ~np.isnan(study.treatment[:, -1])
    frame = path_variables(study.treatment[whole], study.kind, len(study.levels))
    frame = frame.set_axis(np.flatnonzero(whole)).reindex(range(len(whole)))
    frame.insert(0, "weight", ds["weights"].values.copy())
    if "unit_path" in ds:
        frame.insert(0, "path", [path or None for path in labels(ds, "unit_path")])
    if "cluster" in ds:
        frame["cluster"] = ds["cluster"].values
    if "outcomes" in ds:
        for name, values in zip(labels(ds, "outcome"), read_outcomes(ds).T, strict=True):
            column = name
            while column in frame:
                column += "_outcome"
            if column != name:
                warn(f"The column {name!r} is taken, so that outcome is in {column!r}.")
            frame[column] = values
    unit = record.read(ds).get("panel", {}).get("unit", "unit")
    return frame.set_axis(ds.get_index("unit").rename(unit))
