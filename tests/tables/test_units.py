"""Ids of several columns, rows and units that are passed over, and limits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bao_xr
from tests.helpers import LONG_ROLES, close, long_table, notices, same_study

KEY = ["house", "person"]


@pytest.fixture
def households():
    table = long_table(120, 2)
    return table.assign(house=table.id // 3, person=np.take(["a", "b, c", "d"], table.id % 3))


@pytest.mark.parametrize("form", ["columns", "index", "wide", "dataset"])
def test_an_id_of_several_columns_comes_back_as_an_index(households, form, tmp_path):
    roles = LONG_ROLES | {"unit": KEY}
    data = households if form == "columns" else households.set_index([*KEY, "wave"])
    if form == "dataset":
        data = data.to_xarray()
    if form == "wide":
        data = data.unstack()
        data.columns = [f"{name}{wave}" for name, wave in data.columns]
        roles = {"treatment": ["z1", "z2"], "outcome": "y2", "baseline": "age1"}
        roles["covariates"] = {"x": ["x1", "x2"]}
    data.bao.panel(**roles).bao.weigh(0).to_netcdf(tmp_path / "fit.nc")
    frame = xr.load_dataset(tmp_path / "fit.nc").bao.to_frame()
    merged = households[households.wave == 1].join(frame.weight, on=KEY)
    close(merged.weight, households.bao.panel(**LONG_ROLES).bao.weigh(0).weights, atol=1e-5)


def test_a_datasets_own_multiindex(households):
    index = pd.MultiIndex.from_frame(households[KEY].drop_duplicates())
    ds = households.bao.panel(**LONG_ROLES).drop_vars("unit")
    ds = ds.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "unit"))
    for study in (ds, ds.bao.panel(treatment="treatment", covariates="covariates")):
        frame = study.bao.to_frame()
        assert (frame.index.names, frame.index.tolist()) == (KEY, index.tolist())


@pytest.mark.parametrize("blank", [np.nan, " "])
def test_empty_rows_are_passed_over(blank):
    table = long_table()
    padded = table.reindex(range(-2, len(table) + 3))
    padded["region"] = padded.region.fillna(blank)
    for data in (padded, padded.set_index(["id", "wave"])):
        ds, said = notices(lambda data=data: data.bao.panel(**LONG_ROLES))
        assert not said
        same_study(ds, table.bao.panel(**LONG_ROLES))


def test_units_of_weight_zero_are_left_out_whatever_they_lack():
    table = long_table().assign(w=lambda t: t.id % 4)
    table["x"] = table.x.where(table.w > 0)
    ds, (notice,) = notices(lambda: table.bao.panel(**LONG_ROLES, sample_weight="w"))
    assert notice == "Of 120 units: 30 left out for a sample weight of zero."
    xr.testing.assert_equal(ds, table[table.w > 0].bao.panel(**LONG_ROLES, sample_weight="w"))


def test_limits_come_before_the_values_are_read(monkeypatch):
    wide = pd.DataFrame("?", range(5), range(502))
    with pytest.raises(bao_xr.BaoError, match=r"^The study has 501 periods"):
        wide.bao.panel(treatment=list(range(501)), baseline=501)
    monkeypatch.setattr("bao_xr.tables.layouts.MAX_VALUES", 100)
    table = long_table().assign(z="?")
    for data in (table, table.set_index(["id", "wave"]).to_xarray()):
        with pytest.raises(bao_xr.BaoError, match=r"^[^\n]* more than 100 values"):
            data.bao.panel(**LONG_ROLES)
