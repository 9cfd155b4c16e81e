"""Value labels in files, marks among identifiers, and names that only look like lags."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bao_xr
from bao_xr import BaoError
from tests.helpers import LONG_ROLES, close, long_table

WIDE = pd.DataFrame(
    {"A0": [0, 1] * 6, "A1": [0, 0, 1] * 4, "L0.a": np.arange(12.0), "L1.a": np.arange(12.0) ** 2}
)
STATUS = pd.DataFrame({"s1": [0] * 10 + [1, 2], "s2": [0] * 7 + [2, 2, 1, 1, 2]})
BY_WAVE = {"treatment": ["A0", "A1"], "baseline": "L0.a"}
BOTH = ("s1", "s2")


@pytest.fixture
def saved(tmp_path):
    def save(table, labels):
        pyreadstat.write_sav(table, path := str(tmp_path / "a.sav"), variable_value_labels=labels)
        return path

    return save


def test_the_question_of_who_is_treated_shows_labels(saved):
    path = saved(long_table().assign(z=lambda t: 2 - t.z), {"z": {1: "Yes", 2: "No"}})
    with pytest.raises(BaoError, match=r"holds 1 \(Yes\), 2 \(No\)\. Say which"):
        bao_xr.read_panel(path, **LONG_ROLES)
    path = saved(WIDE + 1, {name: {1: "Yes", 2: "No"} for name in ("A0", "A1")})
    with pytest.raises(BaoError, match=r"holds 1 \(Yes\), 2 \(No\)\. Say which"):
        bao_xr.read_panel(path, **BY_WAVE)


@pytest.mark.parametrize("labels", [{0: "well", 1: "moved", 2: "Yes"}, {1: "moved", 2: "Yes"}])
def test_events_by_label(saved, labels):
    table = WIDE.join(STATUS)
    path = saved(table, dict.fromkeys(BOTH, labels))
    expected = bao_xr.panel(table, **BY_WAVE, event={BOTH: 2}, competing={BOTH: 1})
    for event, competing in (("Yes", "moved"), (2, 1), ("2", "1")):
        found = bao_xr.read_panel(path, **BY_WAVE, event={BOTH: event}, competing={BOTH: competing})
        close(found.events.fillna(-1), expected.events.fillna(-1))
    with pytest.raises(BaoError, match="partly as labels"):
        bao_xr.read_panel(path, **BY_WAVE, event={BOTH: "Yes"}, competing={BOTH: 1})
    with pytest.raises(BaoError, match="no labels for 's2'"):
        bao_xr.read_panel(saved(table, {"s1": labels}), **BY_WAVE, event={BOTH: "Yes"})


@pytest.mark.parametrize("role", ["unit", "cluster"])
@pytest.mark.parametrize("kind", [object, str, "category"])
def test_marks_among_numbers_are_no_identifiers(role, kind):
    table = long_table()
    for mark, message in (("#REF!", "spreadsheet's '#REF!'"), ("NA", "is missing|no 'key'")):
        table["key"] = table.id.astype(object).mask(table.id == 4, mark).astype(kind)
        with pytest.raises(BaoError, match=message):
            table.bao.panel(**LONG_ROLES | {role: "key"})


def test_na_among_names_is_a_cluster():
    table = long_table().assign(key=lambda t: np.take(["EU", "NA", "SA"], t.id % 3))
    assert set(table.bao.panel(**LONG_ROLES, cluster="key").cluster.values) == {"EU", "NA", "SA"}


def test_l0_and_l1_beside_a0_and_a1_are_periods():
    columns = ["L0.a", "L1.a"]
    ds = WIDE.bao.panel(treatment=["A0", "A1"], covariates={"a": columns})
    close(ds.covariates.values[:, :, 0], WIDE[columns])
    with pytest.raises(BaoError, match="another order"):
        WIDE.bao.panel(treatment=["A0", "A1"], covariates={"a": columns[::-1]})
    other = WIDE.rename(columns={"A0": "z2019", "A1": "z2020"})
    with pytest.raises(BaoError, match="a greater lag is earlier"):
        other.bao.panel(treatment=["z2019", "z2020"], covariates={"a": columns})
