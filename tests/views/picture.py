"""Draw the README's picture from the wage panel: python -m tests.views.picture"""

from pathlib import Path

import matplotlib.pyplot as plt

import bao_xr
from tests.helpers import WAGE_ROLES

PICTURE = Path(__file__).parents[2] / "docs" / "wages.png"


def draw():
    fit = bao_xr.datasets.load_wages().bao.panel(**WAGE_ROLES).bao.weigh(delta=0.001)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
    fit.bao.plot.balance(path="111", ax=left)
    fit.bao.msm("cumulative").plot("means", ax=right)
    left.set_title("Balance among men always in a union (111)", loc="left", fontsize=11)
    right.set_title("1987 log wage, had all taken each path", loc="left", fontsize=11)
    return figure


if __name__ == "__main__":
    draw().savefig(PICTURE, dpi=130)
