"""Turn a Dataset with its own names into the table that ``panel`` reads."""

from collections.abc import Hashable
from dataclasses import replace
from math import prod
from typing import Any

import pandas as pd
import xarray as xr

from bao_xr.errors import InputError, raise_all
from bao_xr.tables.layouts import check_size
from bao_xr.tables.roles import Roles, locate

_MAY_EXPAND = ("covariates", "lagged", "baseline", "outcome")


def flatten(ds: xr.Dataset, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """Return a table, and the roles by its columns. A further dimension becomes columns."""
    known = list(dict.fromkeys([*ds.variables, *ds.dims]))
    variables, problems = {}, []
    for role, name in roles.uses():
        try:
            variables[name] = ds[known[locate(name, role, known)]]
        except InputError as error:
            problems.append(str(error))
    raise_all(problems)

    dims = variables[roles.treatment[0]].dims
    unit = roles.unit or [d for d in dims if d == "unit" or len(dims) == 1]
    time = roles.time or [d for d in dims if d == "time" and len(dims) > 1]
    if len(unit) + len(time) < len(dims) or not dims:
        raise InputError(
            f"The treatment has dimensions {dims}. It needs one for units and at most one for "
            "periods: name them in unit= and time=."
        )
    unit = [level for name in unit for level in _levels(ds, name)]
    roles = replace(roles, unit=unit, time=time)
    variables |= {name: ds[name] for name in [*unit, *time] if name not in variables}

    sizes = {dim: ds.sizes[dim] for dim in dims}
    # The whole grid is copied, whichever periods are studied.
    check_size(prod(sizes.values()), len(roles.treatment), roles.n_covariates)
    columns: dict[Hashable, object] = {}
    varying: list[Hashable] = []
    for role, name in roles.uses():
        may_expand = role in _MAY_EXPAND and not roles.by_period and not roles.repeated
        parts = _parts(variables[name], name, dims, may_expand)
        if list(parts) != [name]:
            named = [
                new for old in getattr(roles, role) for new in (parts if old == name else [old])
            ]
            change: dict[str, Any] = {role: named}
            roles = replace(roles, **change)
        for label, part in parts.items():
            columns[label] = _column(part, sizes)
            varying += [label] if part.ndim == len(dims) > 1 else []
    table = pd.DataFrame(columns)
    # A grid has a cell for every unit and period; an empty one stands for a row that is absent.
    return (table.dropna(how="all", subset=varying) if varying else table), roles


def _levels(ds: xr.Dataset, name: Hashable) -> list[Hashable]:
    index = ds.indexes.get(name) if name in ds.dims else None
    return list(index.names) if isinstance(index, pd.MultiIndex) else [name]


def _parts(
    array: xr.DataArray, name: Hashable, dims: tuple[Hashable, ...], may_expand: bool
) -> dict[Hashable, xr.DataArray]:
    further = [dim for dim in array.dims if dim not in dims]
    if not further:
        return {name: array}
    if len(further) > 1 or not may_expand or not array.get_index(further[0]).is_unique:
        raise InputError(
            f"{name!r} has dimensions {array.dims}, and the treatment {dims}. Only covariates and "
            "outcomes may have one more, with distinct labels. Select from the others first."
        )
    labelled = further[0] in array.coords
    return {
        str(label) if labelled else f"{name}[{label}]": array.isel({further[0]: i})
        for i, label in enumerate(array.get_index(further[0]))
    }


def _column(array: xr.DataArray, sizes: dict[Hashable, int]) -> object:
    """Broadcast a variable to the grid. A Categorical stays one."""
    if array.ndim != 1:
        return array.variable.set_dims(sizes).values.reshape(-1)
    places = xr.Variable(array.dims, range(array.size)).set_dims(sizes).values.reshape(-1)
    return pd.Series(array.variable.to_index()).array.take(places)
