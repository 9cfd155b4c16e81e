"""Treatment paths as labels, and as the variables of a structural model."""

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
