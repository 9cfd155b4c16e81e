"""Stata, SPSS and SAS files, whose numbers may carry labels."""

from pathlib import Path
from typing import Any

import pandas as pd

from bao_xr._extras import require
from bao_xr.errors import InputError, listing
from bao_xr.study.evidence import against, merely_alphabetical
from bao_xr.study.text import clean, show
from bao_xr.study.times import TIME_DOUBT, alphabetical_message
from bao_xr.tables.columns import TREATMENT_LABELS

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_STATUSES = {"event", "competing"}


def read_labelled(
    path: Path,
    encoding: str | None,
    roles: dict[str, set[str]],
    by_label: set[str],
    by_number: set[str],
    notes: list[str],
) -> pd.DataFrame:
    """Read a file, using labels where they name categories and codes elsewhere.

    ``roles`` maps a column's name in lower case to its roles. ``by_label`` holds the roles whose
    values the user has referred to by label, and ``by_number`` those with an event's number.
    """
    pyreadstat = require("pyreadstat", "pyreadstat", "files", f"Reading a {path.suffix} file")
    options = {"encoding": encoding} if encoding else {}
    if options and path.suffix.lower() == ".por":
        options = {}
        notes.append("encoding= was not used: a .por file carries its own table of characters.")
    table, metadata = getattr(pyreadstat, READERS[path.suffix.lower()])(str(path), **options)
    value_labels = metadata.variable_value_labels
    in_role = {
        role: [name for name in table.columns if role in roles.get(clean(name).casefold(), ())]
        for role in ("treatment", *_STATUSES)
    }
    for role in sorted(by_label & _STATUSES):
        _check_status(role, in_role[role], value_labels)
    arms = {pair for name in in_role["treatment"] for pair in value_labels.get(name, {}).items()}
    if len(dict(arms)) == len(arms):  # Else a wide table's columns disagree.
        table.attrs[TREATMENT_LABELS] = dict(arms)
    for name, labels in value_labels.items():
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
        if (as_status := bool(own & by_label & _STATUSES)) and own & by_number:
            pairs = listing(f"{show(code)} = {label}" for code, label in labels.items())
            raise InputError(
                f"The codes of {name!r} ({pairs}) are given partly as labels and partly as "
                "numbers. Give event= and competing= all one way."
            )
        if as_status or (len(labelled) == len(codes) and (as_covariate or own & by_label)):
            table[name] = _categorical(table[name], {c: labels.get(c, show(c)) for c in codes})
        elif labelled and own - {"unit", "time", "cluster"}:
            pairs = listing(f"{show(code)} = {labels[code]}" for code in labelled)
            notes.append(
                f"{name!r} is read by its numbers, not its labels ({pairs}). If a number stands "
                "for missing, declare it so in the file."
            )
    return table


def _check_status(role: str, columns: list[str], value_labels: dict[str, Any]) -> None:
    """A label would never be found in a period whose column has none."""
    bare = [name for name in columns if name not in value_labels]
    if 0 < len(bare) < len(columns):
        raise InputError(
            f"{role}= gives a label, but the file has no labels for {listing(map(repr, bare))}. "
            "Give the code's number instead."
        )


def _categorical(column: pd.Series, labels: dict[Any, str]) -> pd.Categorical:
    repeated = len(set(labels.values())) < len(labels)
    names = {code: f"{show(code)} {label}" if repeated else label for code, label in labels.items()}
    return pd.Categorical(column.map(names), list(names.values()), ordered=True)
