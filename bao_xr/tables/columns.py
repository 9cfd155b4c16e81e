"""Turn one column into numbers: a measurement, a set of indicators, or a treatment."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats, Ints
from bao_xr.errors import InputError, counted, listing, suggestion, warn
from bao_xr.study.text import (
    clean,
    distinct,
    is_number,
    level_key,
    looks_numeric,
    may_be_label,
    natural_key,
    plain_numbers,
    show,
    to_numbers,
)

KINDS = ("binary", "categorical", "continuous")
MAX_LEVELS = 500
MAX_TREATMENT_LEVELS = 10
#: The key in a table's attrs under which a file's labels for the treatment's codes reach errors.
TREATMENT_LABELS = "bao_treatment_labels"
_ANSWERS = {"no": 0, "n": 0, "false": 0, "f": 0, "yes": 1, "y": 1, "true": 1, "t": 1}
_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)([.,]0)?")
_WITH_UNIT = re.compile(r"([A-Z]{3} |\W{0,2})\d[\d.,]* ?[^\d\s]{0,8}")


@dataclass(frozen=True)
class Coded:
    """A column as floats, NaN where missing. With ``levels``, the floats index them."""

    values: Floats
    levels: list[str] | None = None
    merged: tuple[str, ...] = ()


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def _is_declared(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _ready_numbers(column: pd.Series, decimal: str | None) -> Floats | None:
    """Return the numbers of a column that needs no careful reading."""
    if _is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return plain_numbers(column, decimal)


def _spread(per_value: Any, codes: np.ndarray) -> Floats:
    return np.append(np.asarray(per_value, dtype=float), np.nan)[codes]


def _answer(value: object) -> object:
    return _ANSWERS.get(level_key(value), value) if isinstance(value, str) else value


def read_numbers(column: pd.Series, decimal: str | None, remedy: str = "") -> Floats:
    """Read a column that must be numeric. Yes and no count as 1 and 0."""
    numeric = _ready_numbers(column, decimal)
    if numeric is None:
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
    if not categorical and (numeric := _ready_numbers(column, decimal)) is not None:
        return Coded(read_numbers(pd.Series(numeric, column.index, name=column.name), decimal))
    codes, values = distinct(column)
    if not categorical:
        if any(isinstance(value, dt.date | dt.timedelta | pd.Period) for value in values):
            raise InputError(
                f"{column.name!r} holds dates or durations. Convert it to a number, such as an age."
            )
        if _meant_as_numbers(column, values):
            remedy = f" If these are categories, pass categorical=[{column.name!r}]."
            return Coded(read_numbers(column, decimal, remedy))
    if _is_declared(column) or (categorical and _are_words(values)):
        codes, values = distinct(column, keep_na=True)
        if not _is_declared(column) and (marks := _na_labels(column)):
            warn(
                f"In {column.name!r}, {marks} is a level, as categorical= names the column. If it "
                "stands for missing, blank it."
            )
    elif _are_words(values) and (marks := _na_labels(column)):
        warn(
            f"In {column.name!r}, {marks} was read as missing. If it is a level, pass "
            f"categorical=[{column.name!r}]."
        )
    if len(values) > MAX_LEVELS or len(values) > max(20, n_units / 2):
        raise InputError(
            f"{column.name!r} has {len(values):,} categories for {counted(n_units, 'unit')} "
            f"({listing(map(repr, values), 3)}): is it an identifier? Leave it out, or group its "
            f"levels. The limit is {MAX_LEVELS}, or one for every two units."
        )
    return _categories(column, codes, values, categorical)


def _are_words(values: list[Any]) -> bool:
    return not all(is_number(_answer(value)) for value in values)


def _na_labels(column: pd.Series) -> str:
    """List the marks for missing in a column that could be names of levels."""
    return listing(repr(v) for v in distinct(column, keep_na=True)[1] if may_be_label(v))


def _meant_as_numbers(column: pd.Series, values: list[Any]) -> bool:
    numeric = [value for value in values if looks_numeric(value)]
    if _is_declared(column):
        # Whole-number codes are categories as declared; measurements that were read so are not.
        fractions = any(isinstance(v, str) and is_number(v) and not v.isdigit() for v in numeric)
        mixed = len(numeric) < len(values) and len(numeric) > 12
        return mixed or (fractions and not all(re.fullmatch(r"-?\d+", str(v)) for v in numeric))
    if all(str(value).lower() in ("true", "false") for value in values):
        return True
    with_units = len(values) > 12 and all(_WITH_UNIT.fullmatch(str(value)) for value in values)
    return with_units or 2 * len(numeric) >= len(values)


def _case_matters(spellings: list[str]) -> bool:
    """Whether labels that differ only in case look like codes: Aa and aa, or mM and MM."""
    if len({text.rstrip(".") for text in spellings}) < 2:
        return False
    letters = sum(map(str.isalpha, spellings[0]))
    cased = [text for text in spellings if text.lower() != text.upper()]
    irregular = any(text not in (text.lower(), text.upper(), text.title()) for text in cased)
    return bool(cased) and (letters <= 2 or (letters <= 4 and irregular))


def _grouped(texts: list[str], keys: list[Any]) -> dict[Any, list[str]]:
    groups: dict[Any, list[str]] = {}
    for text, key in sorted(set(zip(texts, keys, strict=True)), key=lambda pair: pair[0]):
        groups.setdefault(key, []).append(text)
    return groups


def _merged(groups: dict[Any, list[str]]) -> tuple[str, ...]:
    return tuple("/".join(same) for same in groups.values() if len(same) > 1)


def _level_keys(column: pd.Series, texts: list[str], declared: bool) -> list[str]:
    """Return a key for each label. Spellings share one only if nothing says that they differ."""
    if _is_declared(column):
        declared = True
    elif all(map(_WHOLE.fullmatch, texts)):
        # One blank is enough for a column of whole codes to be written as 1.0, 2.0.
        return [re.split("[.,]", text)[0] for text in texts]
    keys = [level_key(text) for text in texts]
    groups = _grouped(texts, keys)
    familiar = set(keys) <= {*_ANSWERS, "m"}
    if not declared and (familiar or not any(map(_case_matters, groups.values()))):
        return keys
    if alike := _merged(groups):
        warn(
            f"In {column.name!r}, {listing(alike)} are kept as separate levels. If they are one, "
            "spell them one way."
        )
    return texts


def _categories(column: pd.Series, codes: np.ndarray, values: list[Any], declared: bool) -> Coded:
    """Order levels as a Categorical does, else naturally, merging spellings of one level."""
    texts = [show(value) for value in values]
    keys = _level_keys(column, texts, declared)
    spellings = _grouped(texts, keys)
    if isinstance(column.dtype, pd.CategoricalDtype):
        listed = [clean(v if isinstance(v, bytes) else show(v)) for v in column.dtype.categories]
        order = [key for key in dict.fromkeys(listed) if key in spellings]
    else:
        order = sorted(spellings, key=lambda key: (natural_key(key), key.lower(), key))
    place = {key: i for i, key in enumerate(order)}
    return Coded(
        _spread([place[key] for key in keys], codes),
        [key if _WHOLE.fullmatch(key) else spellings[key][0] for key in order],
        _merged(spellings),
    )


def read_treatment(column: pd.Series, treated: object, kind: str, decimal: str | None) -> Coded:
    """Code a treatment from zero. ``levels`` holds the label behind each code."""
    if kind != "binary" and treated is not None:
        raise InputError(f"treated= is for a binary treatment, not treatment_kind={kind!r}.")
    if kind == "continuous":
        return Coded(read_numbers(column, decimal), [])
    codes, values = _treatment_labels(column, treated, kind)
    meanings = _meanings(values, decimal, _is_declared(column))
    found = sorted(set(meanings), key=lambda m: (isinstance(m, str), m))
    name = f"The treatment {column.name!r}"
    if kind == "categorical" and len(found) > MAX_TREATMENT_LEVELS:
        dose = "" if _are_words(values) else ', or use treatment_kind="continuous"'
        raise InputError(
            f"{name} has {len(found):,} levels, and the limit is {MAX_TREATMENT_LEVELS}. Group "
            f"them{dose}."
        )
    known = column.attrs.get(TREATMENT_LABELS, {})
    some = [values[meanings.index(meaning)] for meaning in found[:5]]
    shown = listing(
        (f"{show(v)} ({known[v]})" if v in known else repr(v) for v in some), total=len(found)
    )
    if len(found) < 2:
        raise InputError(
            f"{name} {f'is {shown} throughout' if found else 'has no values'}, so there is "
            "nothing to compare."
        )
    if kind == "categorical":
        if _is_declared(column) or isinstance(found[-1], str):
            return _categories(column, codes, values, declared=False)
    elif len(found) > 2:
        instead = "" if treated is None else " in place of treated="
        raise InputError(
            f"{name} has {len(found):,} values ({shown}), not two. Correct it; or, if that is "
            f'meant, pass treatment_kind="categorical" or "continuous"{instead}.'
        )
    elif treated is not None:
        chosen = _find_treated(treated, values, meanings, decimal)
        if chosen is None:
            raise InputError(f"{name} is never {treated!r}. {suggestion(treated, values)}")
        found.sort(key=lambda meaning: meaning == chosen)
    elif found != [0, 1]:
        raise InputError(f"{name} holds {shown}. Say which means treated, with treated=.")
    spellings = _grouped([show(value) for value in values], meanings)
    labels = [spellings[meaning][0] for meaning in found]
    return Coded(
        _spread([found.index(meaning) for meaning in meanings], codes),
        [re.split("[.,]", t)[0] for t in labels] if _whole_codes(labels) else labels,
        _merged({key: same for key, same in spellings.items() if isinstance(key, str)}),
    )


def _whole_codes(labels: list[str]) -> bool:
    wholes = {match[1] for match in map(_WHOLE.fullmatch, labels) if match}
    return len(wholes) == len(labels)


def _treatment_labels(column: pd.Series, treated: object, kind: str) -> tuple[Ints, list[Any]]:
    """Return codes and labels. "NA" is a label if declared, unless two others fill the arms."""
    codes, values = distinct(column)
    room = kind == "categorical" or len(values) < 2
    if may_be_label(treated) or (_is_declared(column) and room):
        return distinct(column, keep_na=True)
    if room and _are_words(values) and (marks := _na_labels(column)):
        warn(
            f"In the treatment {column.name!r}, {marks} was read as missing, so those units are "
            "lost. If it is a level, rename it, or make the column a Categorical."
        )
    return codes, values


def meaning_of(value: object, decimal: str | None) -> Any:
    """Reduce a label to a number where it is one, else to its text in lower case."""
    value = _answer(clean(value) if isinstance(value, str) else value)
    if is_number(value):
        return float(to_numbers("", [value], decimal or ".")[0])
    return level_key(str(value))


def _meanings(values: list[Any], decimal: str | None, declared: bool) -> list[Any]:
    """Return what each label means; or their texts, if that would merge labels that differ."""
    texts = [show(value) for value in values]
    meanings = [meaning_of(value, decimal) for value in values]
    groups = _grouped(texts, meanings)
    for meaning, same in groups.items():
        if len(same) == 1:
            continue
        if isinstance(meaning, str):
            # Two letters for two arms, each in either case, are slips of typing.
            differ = declared or (_case_matters(same) and (len(groups) != 2 or len(meaning) > 1))
        else:
            bare = {re.sub(r"[.,]0+$", "", text) for text in same if is_number(text)}
            differ = len(bare) > 1 and set(groups) != {0, 1}
        if differ:
            return texts
    return meanings


def _find_treated(
    treated: object, values: list[Any], meanings: list[Any], decimal: str | None
) -> Any:
    """Return the meaning of the label that ``treated`` spells, or else that it alone resembles."""
    pairs = list(zip(values, meanings, strict=True))
    exact = {m for v, m in pairs if show(v) == clean(show(treated))}
    like = exact or {m for v, m in pairs if meaning_of(v, decimal) == meaning_of(treated, decimal)}
    return like.pop() if len(like) == 1 else None
