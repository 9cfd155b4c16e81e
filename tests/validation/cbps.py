"""CBPS in the paper's studies, beside the rows that the paper got from another version of it."""

from dataclasses import replace

import pandas as pd

from tests.validation.tables import STUDIES, beside_paper


def cbps(run):
    fewer = replace(run, replicates=max(run.replicates // 10, 2))
    return beside_paper(pd.concat(fewer(study(), 1000, ["cbps", "cbps_over"]) for study in STUDIES))


TABLES = {"cbps": cbps}
