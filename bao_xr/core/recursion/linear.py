"""Regressions on a basis of the history and the treatments, and the plainest such learner."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np

from bao_xr._arrays import Floats
from bao_xr.core.recursion.ridge import Ridge, fit_ridge, mean_and_slope
from bao_xr.core.recursion.stages import Stage, Task

#: The penalty on a standardized slope under a link, which keeps it finite when events are few.
RIDGE = 0.5


@dataclass
class BasisRegression:
    """A stage's regressions on an intercept, fixed columns, and the treatment times some factors.

    ``expand`` returns the fixed columns in blocks, their number, and the factors, of which the
    first is ones.
    """

    stage: Stage
    expand: Callable[[Stage], tuple[Iterable[Floats], int, Floats]]
    models: list["BasisModel"] = field(default_factory=list)

    @cached_property
    def _built(self) -> tuple[Floats, Floats]:
        blocks, width, factors = self.expand(self.stage)
        treatment = self.stage.treatment
        centred = treatment - np.average(treatment, axis=0, weights=self.stage.mass)
        matrix = np.empty(
            (len(factors), 1 + width + treatment.shape[1] * factors.shape[1]), order="F"
        )
        start = 0
        for block in chain([factors[:, :1]], blocks, (factors * z[:, None] for z in centred.T)):
            matrix[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return matrix, factors

    @property
    def matrix(self) -> Floats:
        """The basis at the units' own treatments."""
        return self._built[0]

    def linear(self, coefficients: Floats, treatment: Floats) -> Floats:
        """Return basis(treatment) @ coefficients."""
        matrix, factors = self._built
        linear = matrix @ coefficients
        if treatment is not self.stage.treatment:
            shape = treatment.shape[1], factors.shape[1]
            effects = coefficients[len(coefficients) - shape[0] * shape[1] :].reshape(shape)
            for change, effect in zip((treatment - self.stage.treatment).T, effects, strict=True):
                linear += change * (factors @ effect)
        return linear

    def total(self, weights: Floats, treatment: Floats) -> Floats:
        """Return weights @ basis(treatment)."""
        matrix, factors = self._built
        total = weights @ matrix
        change = ((treatment - self.stage.treatment) * weights[:, None]).T @ factors
        total[len(total) - change.size :] += change.ravel()
        return total

    def release(self) -> None:
        if "_built" in vars(self) and self.matrix.size > 1_000_000:
            del self._built


@dataclass(frozen=True)
class BasisModel:
    """``shrinkage`` is the power of 1 - leverage that fitting takes off an error.

    The linear predictor is held under ``ceiling``, so that a log link cannot explode.
    """

    regression: BasisRegression
    fit: Ridge
    link: str
    shrinkage: float = 0.5
    ceiling: float = np.inf

    def _mean_and_slope(self, treatment: Floats) -> tuple[Floats, Floats]:
        linear = self.regression.linear(self.fit.coefficients, treatment)
        return mean_and_slope(np.minimum(linear, self.ceiling), self.link)

    def predict(self, treatment: Floats) -> Floats:
        return self._mean_and_slope(treatment)[0]

    def loadings(self, incoming: Floats, task: Task) -> tuple[Floats, Floats | float]:
        regression, stage = self.regression, self.regression.stage
        slope = self._mean_and_slope(stage.treatment)[1]
        wanted = regression.total(
            incoming * self._mean_and_slope(task.prescribed)[1], task.prescribed
        )
        gap = wanted - (task.weights * slope) @ regression.matrix
        loadings = task.weights + stage.mass * (regression.matrix @ (self.fit.inverse @ gap))
        return loadings, np.maximum(1 - self.leverage(slope), 0.02) ** -self.shrinkage

    def leverage(self, slope: Floats) -> Floats | float:
        matrix, mass = self.regression.matrix, self.regression.stage.mass
        if (n := np.count_nonzero(mass)) > 200 * matrix.shape[1]:  # Too small to be worth a pass.
            return matrix.shape[1] / n
        return mass * slope * np.vecdot(matrix @ self.fit.inverse, matrix)


def main_effects(stage: Stage) -> tuple[Iterable[Floats], int, Floats]:
    width = stage.history.shape[1] + stage.past.shape[1]
    return [stage.history, stage.past], width, np.ones((len(stage.rows), 1))


def fit_main_effects(link: str, stage: Stage, values: list[Floats]) -> BasisRegression:
    """Regress on the history and the treatments. With a link given, this is a ``Learner``."""
    regression = BasisRegression(stage, main_effects)
    penalty = np.full(regression.matrix.shape[1], RIDGE * (link != "identity"))
    penalty[0], start = 0.0, None
    for value in values:
        fit = fit_ridge(regression.matrix, value, stage.mass, penalty, link, start)
        regression.models.append(BasisModel(regression, fit, link))
        # The next horizon's fit is near this one, unless this one had next to no events.
        start = fit.coefficients if abs(fit.coefficients[0]) < 6 else None
    return regression
