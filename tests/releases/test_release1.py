"""A program written against release 1 keeps its names, its parameters and its numbers."""

import json

import pytest

from tests.releases import release1

RECORD = json.loads(release1.RECORD.read_text())
NAMES = [name for name, entry in RECORD.items() if isinstance(entry, list)]
RESULTS = [name for name in RECORD if name not in NAMES]


@pytest.fixture(scope="module")
def numbers():
    return release1.numbers()


def test_names_and_parameters_stand():
    surface = release1.surface()
    for name in NAMES:
        then, now = RECORD[name], surface[name]
        positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert not [p for p in then if p not in now], name
        assert all(default for p in now if p not in then for default in p[2:]), name


@pytest.mark.parametrize("name", RESULTS)
def test_numbers_stand(numbers, name):
    for part, then in RECORD[name].items():
        wanted = then if isinstance(then[0], str) else pytest.approx(then, rel=2e-5, abs=2e-7)
        assert numbers[name][part] == wanted, part
