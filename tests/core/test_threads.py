import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bao_xr

# In a process of its own, so that SciPy's BLAS cannot stand in for NumPy's.
COUNT = """
import numpy, threadpoolctl
with threadpoolctl.threadpool_limits(1):
    print([p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"])
"""


def test_the_thread_limit_reaches_numpys_blas(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    if "accelerate" in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("threadpoolctl cannot limit Apple's Accelerate")
    done = subprocess.run([sys.executable, "-c", COUNT], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[1]"


def test_linear_algebra_is_numpys_alone():
    """SciPy's BLAS has its own threads. Loops that take turns between the two pools crawl."""
    sources = [path.read_text("utf-8") for path in Path(bao_xr.__file__).parent.rglob("*.py")]
    imports = {line for source in sources for line in source.splitlines() if "scipy.linalg" in line}
    assert imports == {"from scipy.linalg import block_diag"}
