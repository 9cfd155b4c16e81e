"""Stacked imputations are refused, and one picked out of them is read."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bao_xr
from bao_xr import BaoError

WIDE = {"treatment": "z", "outcome": "y", "baseline": "x"}
LONG = {"treatment": "z", "outcome": "y", "covariates": "x", "unit": "id", "time": "t"}
NAMES = [".imp", "_mi_m", "_mj", "Imputation_", "_Imputation_"]


def stack(name):
    rng, rows = np.random.default_rng(0), np.arange(40)
    one = pd.DataFrame({"id": rows // 2, "t": rows % 2 + 1, "z": rng.integers(0, 2, 40)})
    parts = (one.assign(y=rows / 3, x=rng.normal(size=40), **{name: m}) for m in range(3))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("roles", "n"), [(WIDE, 40), (LONG, 20)])
def test_panel(name, roles, n):
    table = stack(name)
    for data in (table, table.set_index(name, append=True)):
        with pytest.raises(BaoError, match=r"(?s)stacks imputations.*bao_xr.combine"):
            data.bao.panel(**roles)
    table[name] = table[name].astype("category")
    assert table[table[name] == 2].bao.panel(**roles).sizes["unit"] == n


def test_a_dataset():
    ds = stack(".imp").rename_axis("unit").to_xarray()
    with pytest.raises(BaoError, match="stacks imputations from mice"):
        ds.bao.panel(**WIDE)
    assert ds.isel(unit=slice(40, 80)).bao.panel(**WIDE).sizes["unit"] == 40


@pytest.mark.parametrize("name", [".id", "_mi_id"])
def test_row_numbers_alone(name):
    table = stack("m").assign(**{name: np.arange(120) % 40})
    with pytest.raises(BaoError, match="occurs 3 times"):
        table.bao.panel(**WIDE)
    one = table[table.m == 1]
    assert one.bao.panel(**WIDE).sizes["unit"] == 40
    assert one.assign(**{name: one.id}).bao.panel(**LONG).sizes["unit"] == 20


@pytest.mark.parametrize(
    ("name", "suffix", "write"),
    [
        (".imp", "csv", pd.DataFrame.to_csv),
        ("_mi_m", "dta", pd.DataFrame.to_stata),
        ("Imputation_", "sav", pyreadstat.write_sav),
    ],
)
def test_files(tmp_path, name, suffix, write):
    table, path = stack(name), str(tmp_path / f"stack.{suffix}")
    write(table, path)
    with pytest.raises(BaoError, match="stacks imputations"):
        bao_xr.read_panel(path, **WIDE)
    write(table[table[name] == 1], path)
    assert bao_xr.read_panel(path, **WIDE).sizes["unit"] == 40


@pytest.mark.parametrize("name", NAMES)
def test_person_periods(name):
    table = stack(name)
    with pytest.raises(BaoError, match="stacks imputations"):
        bao_xr.person_periods(table, stop="t", every=1)
    assert len(bao_xr.person_periods(table[table[name] == 1], stop="t", every=1)) == 60
