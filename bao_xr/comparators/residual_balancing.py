"""Residual balancing (Zhou and Wodtke, 2020)."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.comparators.method import Answer, Method, weighted_answer
from bao_xr.core.projection import Plan, history_columns, is_noise
from bao_xr.core.regression import factor, predict
from bao_xr.core.sample import Sample
from bao_xr.errors import SolverError, check_whole
from bao_xr.solvers import Program
from bao_xr.solvers.entropy import solve_entropy

_MOST_CONSTRAINTS = 3000


@dataclass(frozen=True)
class ResidualBalancing(Method):
    """Entropy weights under which each residual is orthogonal to its past and to later treatments.

    Residuals come from one regression a period, among the units still followed. The weights cover
    the complete units, so dropout is handled as in BAO. By default the whole past and every
    treatment count. A small study may have no such weights: R's ``rbw`` is then usually run with
    ``lags=1, future=1``, which leaves any bias that passes through the other terms.

    Parameters
    ----------
    lags
        Regress on only this many earlier periods' features and treatments, and on the baseline.
    future
        Balance against the period's own treatment, and only this many after it.
    """

    lags: int | None = None
    future: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_whole(name, value, 0)

    def _answer(self, sample: Sample, outcomes: Floats, paths: Ints) -> Answer:
        rows, periods = np.flatnonzero(sample.complete), range(sample.n_periods)
        widths = [self._terms(sample, t, rows[:0], True).shape[1] + 1 for t in periods]
        count = int(np.diff(sample.edges) @ widths)
        if count > _MOST_CONSTRAINTS:
            raise SolverError(
                f"its {count:,} constraints are over the limit of "
                f"{_MOST_CONSTRAINTS:,}{self._advice}"
            )
        products = []
        for period in periods:
            reached = np.flatnonzero(sample.reach > period)
            design = factor(self._terms(sample, period, reached, False), sample.mass[reached])
            features = sample.features[reached, sample.columns(period)]
            residuals = features - predict(design.fit(features), design.x)
            residuals[:, is_noise(residuals, features)] = 0.0
            terms = np.column_stack([np.ones(len(rows)), self._terms(sample, period, rows, True)])
            products += [terms * each[:, None] for each in residuals[sample.complete[reached]].T]
        basis, mass = np.column_stack([np.ones(len(rows)), *products]), sample.mass[rows]
        program = Program(basis, mass / mass.sum(), np.zeros(basis.shape[1]), 1, len(rows))
        found = solve_entropy(program)
        if found is None:
            raise SolverError(f"no positive weights meet its {count:,} constraints{self._advice}")
        weights = np.zeros(len(sample.mass))
        weights[rows] = found.weights * mass.sum()
        return weighted_answer(sample, outcomes, paths, weights)

    def _terms(self, sample: Sample, period: int, rows: Ints, ahead: bool) -> Floats:
        """Return a period's regressors and, if ``ahead``, the treatments that follow them."""
        first = 0 if self.lags is None else max(period - self.lags, 0)
        last = None if self.future is None else period + self.future + 1
        earlier = sample.features[rows, : sample.edges[period]]
        earlier = earlier[:, history_columns(sample, Plan(lags=self.lags), period)]
        return np.hstack([earlier, sample.treatment[rows, first : last if ahead else period]])

    @property
    def _advice(self) -> str:
        fewer = [f"{name}=1" for name, value in vars(self).items() if value is None or value > 1]
        return f". For fewer, give ResidualBalancing {' and '.join(fewer)}" if fewer else ""
