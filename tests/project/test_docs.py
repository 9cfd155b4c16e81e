"""The README, and that nbval can check the tutorials."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_tutorials_are_saved_executed_and_unmarked(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any("NBVAL" in cell.source or cell.metadata.get("tags") for cell in cells)
    assert not re.search(r"site-packages|ipykernel_\d|/home/|/tmp/", path.read_text("utf-8"))


def test_changing_one_saved_number_fails(tmp_path):
    text = (FOLDER / "01-quickstart.ipynb").read_text("utf-8")
    assert "<td>1.847</td>" in text
    (tmp_path / "changed.ipynb").write_text(
        text.replace("<td>1.847</td>", "<td>1.848</td>"), "utf-8"
    )
    root = FOLDER.parent
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-c",
        root / "pyproject.toml",
        "-p",
        "no:cacheprovider",
    ]
    done = subprocess.run(
        [*command, tmp_path / "changed.ipynb"], capture_output=True, text=True, cwd=root
    )
    assert re.search(r"\b1 failed, \d+ passed", done.stdout)


def test_the_readmes_example_runs(capsys):
    readme = (FOLDER.parent / "README.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert "1.846803" in capsys.readouterr().out


def test_the_readmes_table_is_the_validation_pages():
    def rows(name):
        lines = (FOLDER.parent / name).read_text("utf-8").splitlines()
        return [[cell.strip(" *`") for cell in line.split("|")[1:-1]] for line in lines]

    rmse = {tuple(row[:3]): row[5] for row in rows("docs/validation.md") if len(row) == 10}
    columns = [(1, "z2"), (2, "cumulative"), (3, "z2"), (3, "Intercept")]
    headline = [row for row in rows("README.md") if len(row) == 5][2:]
    assert len(headline) == 7
    for method, *figures in headline:
        assert figures == [rmse[f"Study {study}", method, term] for study, term in columns]
