"""Residual balancing (Zhou and Wodtke, 2020)."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.comparators.method import Answer, Method, weighted_answer
from bao_xr.core.projection import Plan, project
from bao_xr.core.sample import Sample
from bao_xr.errors import SolverError
from bao_xr.solvers.entropy import balance_exactly

_MOST_CONSTRAINTS = 3000


@dataclass(frozen=True)
class ResidualBalancing(Method):
    """Entropy weights under which each residual is orthogonal to its past and to all treatments.

    Residuals come from one regression a period, among the units still followed. The weights cover
    the complete units, so dropout is handled as in BAO.
    """

    def _answer(self, sample: Sample, outcomes: Floats, paths: Ints) -> Answer:
        rows = np.flatnonzero(sample.complete)
        count = int(np.diff(sample.edges) @ (1 + sample.n_periods + sample.edges[:-1]))
        if count > _MOST_CONSTRAINTS:
            raise SolverError(
                f"its {count:,} constraints are over the limit of {_MOST_CONSTRAINTS:,}"
            )
        residuals = project(sample, Plan("pooled")).residuals[rows]
        others = np.hstack([np.ones((len(rows), 1)), sample.treatment[rows], sample.features[rows]])
        products = [
            others[:, : 1 + sample.n_periods + sample.edges[period]] * residuals[:, [j]]
            for j, period in enumerate(sample.period)
        ]
        found = balance_exactly(np.hstack(products), sample.mass[rows])
        if found is None:
            raise SolverError(f"no positive weights meet its {count:,} constraints")
        weights = np.zeros(len(sample.mass))
        weights[rows] = found * sample.mass[rows].sum()
        return weighted_answer(sample, outcomes, paths, weights)
