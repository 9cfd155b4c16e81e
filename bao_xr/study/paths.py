"""Treatment paths as labels, and as the variables of a structural model."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats
from bao_xr.errors import InputError, counted
from bao_xr.study.text import is_number, show


def path_labels(treatments: Floats) -> list[str]:
    """Write each row of treatment codes as one string, such as "011"."""
    digits = np.ascontiguousarray(treatments.astype(np.uint8) + ord("0"))
    return digits.view(f"S{treatments.shape[1]}")[:, 0].astype(str).tolist()


def path_label(name: object, n_periods: int, kind: str) -> str:
    """Check that a path is written as text, and spell out "always" and "never"."""
    if not isinstance(name, str):
        raise InputError(f'A path is written as text, such as "011" or "always", not as {name!r}.')
    label = {"always": "1" * n_periods, "never": "0" * n_periods}.get(name, name)
    if label != name and kind != "binary":
        raise InputError(f'"{name}" needs a binary treatment. Write the path, as "{label}".')
    return label


def path_treatments(labels: list[str]) -> Floats:
    return np.array([[float(digit) for digit in label] for label in labels])


def level_codes(levels: list[str]) -> str:
    return ", ".join(f"{code} = {level}" for code, level in enumerate(levels))


def are_codes(levels: list[str]) -> bool:
    """Whether the treatment's own labels are 0, 1, 2 and so on."""
    return levels == [str(code) for code in range(len(levels))]


def path_name(treatments: Floats, kind: str) -> str:
    """Name one path. Doses are not run together, since "20" would then be two of them."""
    if kind != "continuous":
        return path_labels(treatments[None])[0]
    if np.ptp(treatments) == 0:
        return f"{treatments[0]:.12g} throughout"
    return f"({', '.join(f'{z:.12g}' for z in treatments)})"


def named_paths(names: list[str], n_periods: int) -> Floats:
    """Undo ``path_name``."""
    rows = []
    for name in names:
        parts = (
            list(name)
            if name.isdigit()
            else name.removesuffix(" throughout").strip("()").split(",")
        )
        rows.append(np.broadcast_to([float(part) for part in parts], n_periods))
    return np.array(rows)


def read_path(path: object, n_periods: int, kind: str, levels: list[str]) -> Floats:
    """Return the codes or doses of a path: given as text, or by the treatment's own values."""
    single = not isinstance(path, list | tuple | np.ndarray)
    values = np.atleast_1d(np.asarray(path, dtype=object)).tolist()
    found: list[Any] = []
    if kind == "continuous":
        wanted = f"a dose to hold throughout, or a list of {n_periods}"
        values = [0] if isinstance(path, str) and path == "never" else values
        if all(isinstance(z, numbers.Real) and math.isfinite(z) for z in values):
            found = values * n_periods if single else values
    else:
        wanted = (
            f"{counted(n_periods, 'digit')} as text ({level_codes(levels)}), or a list of the "
            "treatment's own values"
        )
        codes = {level: code for code, level in enumerate(levels)}
        digits = {str(code): code for code in range(len(levels))}
        keyword = kind == "binary" and values in (["always"], ["never"])
        if isinstance(path, str) and path in levels and not (keyword or is_number(path)):
            values *= n_periods
        elif isinstance(path, str):
            values, codes = list(path_label(path, n_periods, kind)), digits
        elif not any(map(is_number, levels)):  # A number can then only be a code.
            codes |= digits
        found = [codes.get(show(z)) for z in values]
    if len(found) != n_periods or None in found:
        raise InputError(f"{path!r} is not a path. Give {wanted}.")
    return np.array(found, dtype=float)


def path_variables(treatments: Floats, kind: str, n_levels: int) -> pd.DataFrame:
    """Return what a model may be written in, for each row of treatments."""
    columns: dict[str, object] = {}
    for t, z in enumerate(treatments.T, start=1):
        categorical = kind == "categorical"
        columns[f"z{t}"] = pd.Categorical(z.astype(int), range(n_levels)) if categorical else z
    if kind == "categorical":
        for level in range(1, n_levels):
            columns[f"cumulative_{level}"] = (treatments == level).sum(axis=1, dtype=float)
    else:
        columns["cumulative"] = treatments.sum(axis=1)
    if kind != "continuous":
        columns["switches"] = (np.diff(treatments) != 0).sum(axis=1, dtype=float)
    if kind == "binary":
        columns["never"] = (treatments == 0).all(axis=1) * 1.0
        columns["always"] = (treatments == 1).all(axis=1) * 1.0
    return pd.DataFrame(columns)


def observed_treatments(treatments: Floats, kind: str) -> list[list[float]]:
    """Return each period's levels, or its range of doses."""
    if kind == "continuous":
        return [[float(z.min()), float(z.max())] for z in treatments.T]
    return [np.flatnonzero(np.bincount(z.astype(int))).astype(float).tolist() for z in treatments.T]


def unobserved_periods(path: Floats, observed: list[list[float]], kind: str) -> list[int]:
    """Return the periods in which no unit had a path's treatment, or a dose to either side."""
    return [
        t
        for t, (z, seen) in enumerate(zip(path, observed, strict=False))
        if not (seen[0] <= z <= seen[-1] if kind == "continuous" else z in seen)
    ]
