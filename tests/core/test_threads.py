import subprocess
import sys

import numpy as np
import pytest

# In a process of its own, so that SciPy's BLAS cannot stand in for NumPy's.
COUNT = """
import numpy, threadpoolctl
with threadpoolctl.threadpool_limits(1):
    print([p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"])
"""


def test_the_thread_limit_reaches_numpys_blas():
    if "accelerate" in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("threadpoolctl cannot limit Apple's Accelerate")
    done = subprocess.run([sys.executable, "-c", COUNT], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[1]"
