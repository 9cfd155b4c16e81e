"""Rubin's rules, over tables that have the same rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bao_xr.results.curves import STATUSES
from bao_xr.results.intervals import exponentiated, wald_table


def pool_tables(
    tables: Sequence[pd.DataFrame], complete_df: float, level: float, ratios: bool = False
) -> pd.DataFrame:
    """Pool each row's estimates, on the log scale if they are ``ratios``.

    ``complete_df`` is the degrees of freedom had nothing been missing. A row that any table lacks
    an estimate for has none.
    """
    first, m = tables[0], len(tables)
    estimates, errors = (np.array([t[c] for t in tables]) for c in ("estimate", "std_error"))
    if ratios:
        estimates, errors = np.log(estimates), errors / estimates
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    share = between / np.where(total == 0, 1.0, total)
    # Barnard and Rubin's degrees of freedom.
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = observed * (m - 1) / (observed * share**2 + m - 1)
    as_clusters: Any = df + 1  # Intervals have one degree of freedom less than clusters.
    table = wald_table(estimates.mean(axis=0), np.sqrt(total), level, as_clusters)
    table = exponentiated(table) if ratios else table
    table = table.assign(df=df, fmi=share + (1 - share) * 2 / (df + 3))
    if "p_value" not in first:
        table = table.drop(columns="p_value")
    if "ess" in first:
        table["ess"] = np.mean([t["ess"] for t in tables], axis=0)
    if "status" in first:
        rows = zip(*(t["status"] for t in tables), strict=True)
        table["status"] = [min(row, key=STATUSES.index) for row in rows]
    return first.loc[:, :"estimate"].drop(columns="estimate").reset_index(drop=True).join(table)
