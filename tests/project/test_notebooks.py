"""nbval checks the tutorials. These check that it can."""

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
