"""The backward recursion, the augmented estimate, and each unit's influence on it.

From the last stage to the first, regress V = gain + the next stage's Q on the history and the
treatment. Q is the prediction at the prescribed treatment, and e = V - fitted. Then

    estimate = mean(Q at the first stage) + sum over stages of sum(w * e).

A unit's influence is its share * (Q - mean(Q)) + sum over stages of gamma * e, where gamma is w
plus the unit's weight, through that stage's regression, in whatever w leaves unbalanced.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Floats, squares
from bao_xr._progress import Advance, silent
from bao_xr.core.inference.covariance import THIN
from bao_xr.core.recursion.stages import Learner, Regression, Stage


@dataclass(frozen=True)
class Solved:
    """A stage, its regression, and each task's errors: zero where the value is not known."""

    stage: Stage
    regression: Regression
    errors: list[Floats]


@dataclass(frozen=True)
class Influence:
    """Units by means of influence, and two figures for each mean's floor.

    ``typical`` is its variance, were all errors of typical size. ``lacking`` is how far the stages
    that rest on few units fall short of their part of that.
    """

    values: Floats
    typical: Floats
    lacking: Floats | float = 0.0


@dataclass(frozen=True)
class Recursion:
    """``start`` holds the units' shares of the target, and ``first`` units by means of Q."""

    start: Floats
    first: Floats
    solved: list[Solved]

    @property
    def plug_in(self) -> Floats:
        """The g-formula's estimates, which use no weights."""
        return self.start @ self.first

    @property
    def estimates(self) -> Floats:
        total = self.plug_in
        for each in self.solved:
            for task, errors in zip(each.stage.tasks, each.errors, strict=True):
                total[task.column] += task.weights @ errors
        return total

    def influence(self, advance: Advance = silent, with_weights: bool = True) -> Influence:
        """Go forwards. Without ``with_weights``, leave sum(w * e) for the caller to linearise."""
        values = np.asfortranarray(self.start[:, None] * (self.first - self.plug_in))
        typical, lacking = squares(values), np.zeros(values.shape[1])
        gamma = np.asfortranarray(np.repeat(self.start[:, None], values.shape[1], axis=1))
        for each in self.solved:
            stage = each.stage
            for task, model, errors in zip(
                stage.tasks, each.regression.models, each.errors, strict=True
            ):
                own, total = gamma[:, task.column], values[:, task.column]
                loadings, inflation = model.loadings(own[stage.rows] * stage.at_risk, task)
                own[:] = 0.0
                own[stage.rows] = loadings
                unshrunk = errors * inflation
                total[stage.rows] += (
                    loadings if with_weights else loadings - task.weights
                ) * unshrunk
                part = loadings @ loadings * np.average(unshrunk**2, weights=stage.mass)
                typical[task.column] += part
                if loadings.sum() ** 2 < THIN * (loadings @ loadings):
                    lacking[task.column] += max(part - loadings**2 @ unshrunk**2, 0.0)
            each.regression.release()
            advance(1)
        return Influence(values, typical, lacking)


def iterate(
    stages: Sequence[Stage],
    start: Floats,
    n_columns: int,
    learner: Learner,
    advance: Advance = silent,
) -> Recursion:
    """Run the regressions, from the last stage to the first."""
    later, solved = np.zeros((len(start), n_columns), order="F"), []
    for stage in reversed(stages):
        known = stage.mass > 0
        values = [
            np.where(known, t.gain + later[:, t.column][stage.rows], 0.0) for t in stage.tasks
        ]
        regression, errors = learner(stage, values), []
        for task, value, model in zip(stage.tasks, values, regression.models, strict=True):
            errors.append((value - model.predict(stage.treatment)) * known)
            expected = later[:, task.column]
            expected[:] = 0.0
            expected[stage.rows] = model.predict(task.prescribed) * stage.at_risk
        regression.release()
        solved.append(Solved(stage, regression, errors))
        advance(1)
    return Recursion(start, later, solved[::-1])
