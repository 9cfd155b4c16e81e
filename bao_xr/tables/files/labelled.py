"""Stata, SPSS and SAS files, whose numbers may carry labels."""

from pathlib import Path
from typing import Any

import pandas as pd

from bao_xr._extras import require
from bao_xr.errors import listing
from bao_xr.study.evidence import against, merely_alphabetical
from bao_xr.study.text import clean, show
from bao_xr.study.times import TIME_DOUBT, alphabetical_message

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_labelled(
    path: Path,
    encoding: str | None,
    roles: dict[str, set[str]],
    by_label: set[str],
    notes: list[str],
) -> pd.DataFrame:
    """Read a file, using labels where they name categories and codes elsewhere.

    ``roles`` maps a column's name in lower case to its roles. ``by_label`` holds the roles whose
    values the user has referred to by label.
    """
    pyreadstat = require("pyreadstat", "pyreadstat", "files", f"Reading a {path.suffix} file")
    options = {"encoding": encoding} if encoding else {}
    if options and path.suffix.lower() == ".por":
        options = {}
        notes.append("encoding= was not used: a .por file carries its own table of characters.")
    table, metadata = getattr(pyreadstat, READERS[path.suffix.lower()])(str(path), **options)
    for name, labels in metadata.variable_value_labels.items():
        own = roles.get(clean(name).casefold(), set())
        codes = sorted(table[name].dropna().unique()) if own else []
        labelled = [code for code in codes if code in labels]
        if labelled and "time" in own:
            names = [labels.get(code, show(code)) for code in codes]
            if evidence := against(names):
                pairs = listing(f"{show(code)} = {labels[code]}" for code in labelled)
                table.attrs[TIME_DOUBT] = f"are coded {pairs}, but {evidence}"
            elif "time" not in by_label and merely_alphabetical(names):
                notes.append(alphabetical_message(name, names))
        as_covariate = bool(own & {"covariates", "lagged", "baseline"}) and "outcome" not in own
        if len(labelled) == len(codes) and (as_covariate or own & by_label):
            table[name] = _categorical(table[name], {code: labels[code] for code in codes})
        elif labelled and own - {"unit", "time", "cluster"}:
            pairs = listing(f"{show(code)} = {labels[code]}" for code in labelled)
            notes.append(
                f"{name!r} is read by its numbers, not its labels ({pairs}). If a number stands "
                "for missing, declare it so in the file."
            )
    return table


def _categorical(column: pd.Series, labels: dict[Any, str]) -> pd.Categorical:
    repeated = len(set(labels.values())) < len(labels)
    names = {code: f"{show(code)} {label}" if repeated else label for code, label in labels.items()}
    return pd.Categorical(column.map(names), list(names.values()), ordered=True)
