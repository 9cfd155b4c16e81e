"""Put periods in order, whatever they are labelled with."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Ints
from bao_xr.errors import InputError, having, listing, suggestion
from bao_xr.study.text import clean, distinct, is_number, show, to_numbers

#: The most distinct labels that a time column may hold.
MAX_TIMES = 10_000

_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DATES = (
    *("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%Y/%m", "%m/%Y"),
    *(f.replace("%b", month) for month in ("%b", "%B") for f in (
        "%d %b %Y", "%d/%b/%Y", "%d/%b/%y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b/%Y",
        "%b/%y", "%Y %b", "%Y/%b", "%A, %b %d, %Y",
    )),
)  # fmt: skip
# These count backwards, or may: "t-2", "lag 1", "3 months before".
_BACKWARDS = re.compile(r"^(t|time|day|week|month|year)? ?-\d|\b(ago|before|prior|lag|pre|minus)")


@dataclass(frozen=True)
class Timeline:
    """A time column's periods.

    Attributes
    ----------
    codes
        Each row's period.
    values
        The periods' labels; in order of time if ``doubt`` is None.
    doubt
        Why the order is not known.
    """

    codes: Ints
    values: list[Any]
    doubt: str | None

    def find(self, wanted: object, argument: str) -> int:
        """Return the period that a user's label names."""
        return find_period(self.values, wanted, argument)


def find_period(values: Sequence[Any], wanted: object, argument: str) -> int:
    for same in (_same_text, _same_instant):
        for place, value in enumerate(values):
            if same(value, wanted):
                return place
    raise InputError(
        f"{argument} names {wanted!r}, which is not a period of the data. "
        + suggestion(wanted, time_labels(values))
    )


def _same_text(value: object, wanted: object) -> bool:
    return clean(show(value)).casefold() == clean(show(wanted)).casefold()


def _same_instant(value: Any, wanted: Any) -> bool:
    if is_number(value) or is_number(wanted):
        with suppress(ValueError, TypeError):
            return float(value) == float(wanted)
    dates = (dt.date, np.datetime64)
    if isinstance(value, dates) or isinstance(wanted, dates) or _is_iso(wanted):
        with suppress(ValueError, TypeError):
            if all(not isinstance(v, str) or _is_iso(v) for v in (value, wanted)):
                return pd.Timestamp(value).tz_localize(None) == pd.Timestamp(wanted).tz_localize(
                    None
                )
    return False


def _is_iso(value: object) -> bool:
    return isinstance(value, str) and bool(re.match(r"\d{4}-\d\d-\d\d", value))


def read_timeline(column: pd.Series, times: Sequence[Any] | None, decimal: str | None) -> Timeline:
    """Order a time column. Among several readings of its text, ``times`` may single one out."""
    codes, values = distinct(column)
    name = column.name
    if (codes < 0).any():
        raise InputError(
            f"{having(int(np.sum(codes < 0)), 'row')} no {name!r}: rows "
            f"{listing(column.index[codes < 0])}. Fill it in, or drop those rows."
        )
    if len(values) > MAX_TIMES:
        raise InputError(timestamp_message(name, len(values)))
    typed = not any(isinstance(value, str) for value in values)
    if values and all(map(is_number, values)) and not typed:
        numeric = to_numbers(name, values, decimal or ".")
        # As numbers, the months 2020.1 and 2020.10 would become one period.
        if not (numeric % 1).any() or len(set(numeric)) == len(numeric):
            values, typed = numeric.tolist(), True
    readings = _readings(values)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        stated = _ranks(
            column.cat.codes.to_numpy()[np.unique(codes, return_index=True)[1]].tolist()
        )
        # Categories sorted as text, against their evident order, were not ordered on purpose.
        if not readings or stated != _ranks([str(value) for value in values]):
            readings, typed = [stated], True
    if times is not None:
        places = [find_period(values, wanted, "times=") for wanted in times]
        agreeing = [r for r in readings if (np.diff(np.take(r, places)) > 0).all()]
        if len(set(places)) < len(places) or (typed and readings and not agreeing):
            raise InputError(
                f"times={list(times)!r} must name each period once, from the "
                "earliest to the latest."
            )
        readings = agreeing
    if len(readings) == 1:
        first = np.unique(readings[0], return_index=True)[1]
        return Timeline(np.take(readings[0], codes), [values[i] for i in first], None)
    cause = "could have the day or the month first" if readings else "have no evident order"
    doubt = f"The labels of {name!r} ({listing(map(repr, time_labels(values)))}) {cause}."
    spelling = _ranks([clean(show(value)).casefold() for value in values])
    first = np.unique(spelling, return_index=True)[1]
    return Timeline(np.take(spelling, codes), [values[i] for i in first], doubt)


def timestamp_message(name: object, n_times: int) -> str:
    return (
        f"{name!r} has {n_times:,} distinct values, too many for periods that units share: is it a "
        "timestamp? Use the visit number, or round it to a year or month."
    )


def _ranks(keys: list[Any]) -> tuple[int, ...]:
    rank = {key: place for place, key in enumerate(sorted(set(keys)))}
    return tuple(rank[key] for key in keys)


def _readings(values: list[Any]) -> list[tuple[int, ...]]:
    """Return each distinct order that the labels can reasonably be given."""
    if len(values) == 1:
        return [(0,)]
    if not all(isinstance(value, str) for value in values):
        try:
            return [_ranks(values)]
        except TypeError:
            return []
    texts = [value.casefold() for value in values]
    keys = _as_dates(texts) or _as_numbered(texts)
    return list(dict.fromkeys(_ranks(key) for key in keys))


def _as_dates(texts: list[str]) -> list[list[Any]]:
    if all(map(_is_iso, texts)):
        with suppress(ValueError):
            return [pd.to_datetime([t.upper() for t in texts], format="ISO8601", utc=True).tolist()]
    slashed = [re.sub(r"[-.] ?", "/", text) for text in texts]
    readings = []
    for form in (date + clock for date in _DATES for clock in _CLOCKS):
        with suppress(ValueError):
            readings.append([dt.datetime.strptime(text, form) for text in slashed])
    return readings


def _as_numbered(texts: list[str]) -> list[list[Any]]:
    """Order labels that differ in one number ("wave 2"), or in a year and one other ("Q1 2020")."""
    frames = {re.sub(r"[\s_]", "", re.sub(r"[0-9]+", "0", text)) for text in texts}
    if len(frames) > 1 or any(_BACKWARDS.search(text) for text in texts):
        return []
    numbers = zip(*([int(n) for n in re.findall(r"[0-9]+", text)] for text in texts), strict=False)
    varying = [column for column in numbers if len(set(column)) > 1]
    years = [column for column in varying if min(column) > 1000]
    if len(varying) == 2 and years:
        varying.sort(key=lambda column: column not in years)
    elif len(varying) != 1:
        return []
    return [list(zip(*varying, strict=True))]


def time_labels(values: Any) -> list[str]:
    """Write periods as they appear in feature labels."""
    return [re.sub(r" 00:00:00([+-]\d\d:\d\d)?$", "", show(value)) for value in values]


def time_coordinate(values: list[Any]) -> np.ndarray:
    """Return the periods in a form that netCDF and Zarr keep."""
    if all(is_number(value) and not isinstance(value, str) for value in values):
        numeric = np.array(values, dtype=float)
        return numeric if (numeric % 1).any() else numeric.astype(np.int64)
    if all(isinstance(v, dt.date) and getattr(v, "tzinfo", None) is None for v in values):
        return pd.DatetimeIndex(values).to_numpy()
    return np.array(time_labels(values), dtype=object)


def check_order(index: pd.Index, recorded: list[str] | None) -> None:
    """Refuse a time dimension that runs against the order that panel() set, or an evident one."""
    names = time_labels(index)
    if recorded is not None and set(names) <= set(recorded):
        readings = [tuple(recorded.index(name) for name in names)]
    else:
        readings = _readings(index.tolist())
    if readings and not any(list(reading) == sorted(reading) for reading in readings):
        raise InputError(
            f"The periods are not in order of time: {listing(names, 8)}. Put them in order with "
            "ds.sel(time=[...]), or state the order with ds.bao.panel(times=[...])."
        )
