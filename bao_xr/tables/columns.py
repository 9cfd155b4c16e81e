"""Turn one column into numbers: a measurement, a set of indicators, or a treatment."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats
from bao_xr.errors import InputError, counted, listing, suggestion
from bao_xr.study.text import (
    clean,
    distinct,
    is_number,
    level_key,
    looks_numeric,
    natural_key,
    show,
    to_numbers,
)

KINDS = ("binary", "categorical", "continuous")
MAX_LEVELS = 500
MAX_TREATMENT_LEVELS = 10
_ANSWERS = {"no": 0, "n": 0, "false": 0, "f": 0, "yes": 1, "y": 1, "true": 1, "t": 1}
_WITH_UNIT = re.compile(r"([A-Z]{3} |\W{0,2})\d[\d.,]* ?[^\d\s]{0,8}")


@dataclass(frozen=True)
class Coded:
    """A column as floats, NaN where missing. With ``levels``, the floats index them."""

    values: Floats
    levels: list[str] | None = None
    merged: tuple[str, ...] = ()


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def _spread(per_value: Any, codes: np.ndarray) -> Floats:
    return np.append(np.asarray(per_value, dtype=float), np.nan)[codes]


def _answer(value: object) -> object:
    return _ANSWERS.get(level_key(value), value) if isinstance(value, str) else value


def read_numbers(column: pd.Series, decimal: str | None, remedy: str = "") -> Floats:
    """Read a column that must be numeric. Yes and no count as 1 and 0."""
    if _is_numeric(column):
        numeric = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, values = distinct(column)
        answers = [_answer(value) for value in values]
        if all(str(answer) in ("0", "1", "0.0", "1.0", "True", "False") for answer in answers):
            values = answers
        wrong = [value for value in values if not is_number(value)]
        if wrong:
            raise InputError(
                f"{column.name!r} should be numeric, but holds {listing(map(repr, wrong))}. "
                f"Correct those values, or blank them if they are missing.{remedy}"
            )
        numeric = _spread(to_numbers(column.name, values, decimal), codes)
    infinite = np.isinf(numeric)
    if infinite.any():
        raise InputError(
            f"{column.name!r} is infinite in {counted(int(infinite.sum()), 'row')}: "
            f"{listing(column.index[infinite])}. Correct them, or set them to NaN if missing."
        )
    return numeric


def read_covariate(
    column: pd.Series, decimal: str | None, categorical: bool, n_units: int
) -> Coded:
    """Read a covariate as numbers, or as categories if it holds words or is declared so."""
    if _is_numeric(column) and not categorical:
        return Coded(read_numbers(column, decimal))
    codes, values = distinct(column)
    if not categorical:
        if any(isinstance(value, dt.date | dt.timedelta | pd.Period) for value in values):
            raise InputError(
                f"{column.name!r} holds dates or durations. Convert it to a number, such as an age."
            )
        if _meant_as_numbers(column, values):
            remedy = f" If these are categories, pass categorical=[{column.name!r}]."
            return Coded(read_numbers(column, decimal, remedy))
    if len(values) > MAX_LEVELS or len(values) > max(20, n_units / 2):
        raise InputError(
            f"{column.name!r} has {len(values):,} categories for {counted(n_units, 'unit')} "
            f"({listing(map(repr, values), 3)}): is it an identifier? Leave it out, or group its "
            f"levels. The limit is {MAX_LEVELS}, or one for every two units."
        )
    return _categories(column, codes, values)


def _meant_as_numbers(column: pd.Series, values: list[Any]) -> bool:
    numeric = [value for value in values if looks_numeric(value)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Whole-number codes are categories as declared; measurements that were read so are not.
        fractions = any(isinstance(v, str) and is_number(v) and not v.isdigit() for v in numeric)
        mixed = len(numeric) < len(values) and len(numeric) > 12
        return mixed or (fractions and not all(re.fullmatch(r"-?\d+", str(v)) for v in numeric))
    with_units = len(values) > 12 and all(_WITH_UNIT.fullmatch(str(value)) for value in values)
    return not values or with_units or 2 * len(numeric) >= len(values)


def _categories(column: pd.Series, codes: np.ndarray, values: list[Any]) -> Coded:
    """Order levels as a Categorical does, else naturally, merging spellings of one level."""
    spellings: dict[str, list[str]] = {}
    for text in sorted(map(show, values)):
        spellings.setdefault(level_key(text), []).append(text)
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = [level_key(clean(show(level))) for level in column.dtype.categories]
        order = [key for key in dict.fromkeys(declared) if key in spellings]
    else:
        order = sorted(spellings, key=lambda key: (natural_key(key), key))
    place = {key: i for i, key in enumerate(order)}
    return Coded(
        _spread([place[level_key(show(value))] for value in values], codes),
        [spellings[key][0] for key in order],
        tuple("/".join(same) for same in spellings.values() if len(same) > 1),
    )


def read_treatment(column: pd.Series, treated: object, kind: str, decimal: str | None) -> Coded:
    """Code a treatment from zero. ``levels`` holds the label behind each code."""
    if kind != "binary" and treated is not None:
        raise InputError(f"treated= is for a binary treatment, not treatment_kind={kind!r}.")
    if kind == "continuous":
        return Coded(read_numbers(column, decimal), [])
    codes, values = distinct(column)
    meanings = [_meaning(value) for value in values]
    found = sorted(set(meanings), key=lambda m: (isinstance(m, str), m))
    shown = listing(repr(values[meanings.index(meaning)]) for meaning in found)
    name = f"The treatment {column.name!r}"
    if len(found) < 2:
        raise InputError(
            f"{name} {f'is {shown} throughout' if found else 'has no values'}, so there is "
            "nothing to compare."
        )
    if kind == "categorical":
        if len(found) > MAX_TREATMENT_LEVELS:
            raise InputError(
                f"{name} has {len(found):,} levels, and the limit is {MAX_TREATMENT_LEVELS}. Group "
                'them, or use treatment_kind="continuous".'
            )
        if isinstance(column.dtype, pd.CategoricalDtype) or isinstance(found[-1], str):
            return _categories(column, codes, values)
    elif len(found) > 2:
        raise InputError(
            f"{name} has {len(found):,} values ({shown}), not two. Correct it; or, if that is "
            'meant, pass treatment_kind="categorical" or "continuous".'
        )
    elif treated is not None:
        if _meaning(treated) not in found:
            raise InputError(f"{name} is never {treated!r}. {suggestion(treated, values)}")
        found.sort(key=lambda meaning: meaning == _meaning(treated))
    elif found != [0, 1]:
        raise InputError(
            f"{name} holds {shown}. Say which means treated, as in "
            f"treated={values[meanings.index(found[1])]!r}."
        )
    return Coded(
        _spread([found.index(meaning) for meaning in meanings], codes),
        [min(show(v) for v, m in zip(values, meanings, strict=True) if m == f) for f in found],
    )


def _meaning(value: object) -> Any:
    """Reduce a label to a number where it is one, else to its text in lower case."""
    value = _answer(clean(value) if isinstance(value, str) else value)
    return float(to_numbers("", [value], ".")[0]) if is_number(value) else level_key(str(value))
