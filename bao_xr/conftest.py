"""Names that docstring examples may use."""

from typing import Any

import pytest

import bao_xr


@pytest.fixture(autouse=True)
def _examples(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace["bao_xr"] = bao_xr
