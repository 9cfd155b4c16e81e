"""Treatment paths as labels, and as the variables of a structural model."""

import numbers

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats
from bao_xr.errors import InputError


def path_labels(treatments: Floats) -> list[str]:
    """Write each row of treatment codes as one string, such as "011"."""
    digits = np.ascontiguousarray(treatments.astype(np.uint8) + ord("0"))
    return digits.view(f"S{treatments.shape[1]}")[:, 0].astype(str).tolist()


def path_label(name: object, n_periods: int, kind: str) -> str:
    """Check that a path is written as text, and spell out "always" and "never"."""
    if not isinstance(name, str):
        raise InputError(f'A path is written as text, such as "011" or "always", not as {name!r}.')
    if name == "always" and kind != "binary":
        raise InputError(
            f'"always" needs a binary treatment. Write the path, as "{"1" * n_periods}".'
        )
    return {"always": "1" * n_periods, "never": "0" * n_periods}.get(name, name)


def path_treatments(labels: list[str]) -> Floats:
    return np.array([[float(digit) for digit in label] for label in labels])


def read_path(path: object, n_periods: int, kind: str, n_levels: int) -> tuple[str, Floats]:
    """Return the name and the treatments of a path given as text, or as a list of treatments."""
    treatments: Floats
    if isinstance(path, list | tuple | np.ndarray) and all(
        isinstance(z, numbers.Real) for z in path
    ):
        treatments = np.array(path, dtype=float)
    else:
        name = path_label(path, n_periods, kind)
        treatments = path_treatments([name])[0] if name.isdecimal() else np.array([])
    valid = (
        np.isfinite(treatments) if kind == "continuous" else np.isin(treatments, range(n_levels))
    )
    if len(treatments) != n_periods or not valid.all():
        each = "doses" if kind == "continuous" else f"digits, each from 0 to {n_levels - 1}"
        raise InputError(f"{path!r} is not a path: one has {n_periods} {each}.")
    if np.isin(treatments, range(10)).all():
        return path_labels(treatments[None])[0], treatments
    return f"({', '.join(f'{z:g}' for z in treatments)})", treatments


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
        columns["never"] = (treatments == 0).all(axis=1) * 1.0
    if kind == "binary":
        columns["always"] = (treatments == 1).all(axis=1) * 1.0
    return pd.DataFrame(columns)
