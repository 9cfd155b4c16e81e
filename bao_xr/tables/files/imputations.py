"""Recognise imputations that are stacked in one table, where each unit would count many times."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from bao_xr.errors import InputError
from bao_xr.study.text import clean, is_missing

#: The columns that number the imputations, and those that number the rows within each.
_NUMBERS = {".imp": "mice", "_mi_m": "Stata", "_mj": "Stata", "imputation_": "SPSS"}
_NUMBERS |= {"_imputation_": "SAS"}
_ROWS = {".id": "mice", "_mi_id": "Stata"}


def refuse_stacked(data: pd.DataFrame | xr.Dataset, row_a_unit: bool) -> None:
    """Refuse several imputations. One that was picked out of them passes.

    If the table has a ``row_a_unit``, a stack shows in its rows' numbers too.
    """
    numbered = list(_marked(data, _NUMBERS))
    for name, source, counts in numbered:
        if len(counts) > 1:
            raise InputError(
                f"The table stacks imputations from {source}: {name!r} has {len(counts)} values. "
                + _recipe(name, source)
            )
    for name, source, counts in _marked(data, _ROWS) if row_a_unit and not numbered else ():
        if len(counts) > 1 and counts.min() == counts.max() > 1:
            number = next(column for column, own in _NUMBERS.items() if own == source)
            raise InputError(
                f"The table stacks imputations from {source}: each {name!r} occurs {counts.max()} "
                f"times. Keep the column {number!r}. {_recipe(number, source)}"
            )


def _marked(
    data: pd.DataFrame | xr.Dataset, known: dict[str, str]
) -> Iterator[tuple[str, str, pd.Series]]:
    """Yield each known column's name, its source, and how often each of its values occurs."""
    frame = isinstance(data, pd.DataFrame)
    names = [*data.columns, *data.index.names] if frame else list({**data.sizes, **data.variables})
    for place, name in enumerate(names):
        if source := known.get(clean(name).casefold()):
            if isinstance(data, xr.Dataset):
                values = pd.Series(data[name].values.ravel())
            elif place < data.shape[1]:
                values = data.iloc[:, place]
            else:
                values = pd.Series(data.index.get_level_values(place - data.shape[1]))
            counts = values.value_counts()
            used = [n > 0 and not is_missing(clean(value)) for value, n in counts.items()]
            yield str(name), source, counts.loc[used]


def _recipe(name: str, source: str) -> str:
    whole = '\nIn Stata, run "mi convert flong" first, so that each imputation has every row.'
    return (
        "Taken as one study, their standard errors would be far too small. Load the table with "
        "pandas, analyse each imputation on its own (0 is the data before imputing), and pool:\n"
        f"    parts = [part for m, part in df.groupby({name!r}) if int(m) > 0]\n"
        "    bao_xr.combine([part.bao.panel(...).bao.msm() for part in parts])"
        + whole
        * (source == "Stata")
    )
