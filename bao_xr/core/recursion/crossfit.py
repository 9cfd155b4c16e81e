"""Any scikit-learn regressor as a learner, with each unit predicted from the other folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr._extras import require
from bao_xr.core.recursion.stages import Stage, Task, distinct_values
from bao_xr.errors import SolverError

N_FOLDS = 5


@dataclass(frozen=True)
class _FoldModels:
    """A fitted copy for each fold, and the range that predictions are held to."""

    stage: Stage
    fold: Ints
    fitted: list[Any]
    bounds: tuple[float, float]

    def predict(self, treatment: Floats) -> Floats:
        x, predicted = _regressors(self.stage, treatment), np.zeros(len(self.fold))
        for k, model in enumerate(self.fitted):
            if (own := self.fold == k).any():
                predicted[own] = np.ravel(model.predict(x[own]))
        if not np.isfinite(predicted).all():
            raise SolverError("The regressor in augment= predicted values that are not finite.")
        return predicted.clip(*self.bounds)

    def loadings(self, incoming: Floats, task: Task) -> tuple[Floats, float]:
        """Take the regression as given: nothing is known of how it moves with each unit."""
        return task.weights, 1.0


@dataclass(frozen=True)
class _CrossFitted:
    models: list[_FoldModels]

    def release(self) -> None:
        """There is nothing large to free."""


def _regressors(stage: Stage, treatment: Floats) -> Floats:
    return np.hstack([stage.history, stage.past, treatment])


def cross_fit(
    regressor: Any,
    seed: int,
    folds: Ints,
    rank: Ints,
    risk: bool,
    stage: Stage,
    values: list[Floats],
) -> _CrossFitted:
    """Fit each task's values. With the first five arguments given, this is a ``Learner``.

    ``folds`` and ``rank`` give each unit its fold, and its place in an order by content, so that
    the fit does not depend on the order of the rows.
    """
    clone = require("sklearn.base", "scikit-learn", "ml", "A regressor in augment=").clone
    x, fold = _regressors(stage, stage.treatment), folds[stage.rows]
    known = np.flatnonzero(stage.mass)
    known = known[np.argsort(rank[stage.rows[known]])]
    unseeded = [
        k for k, v in regressor.get_params().items() if k.endswith("random_state") and v is None
    ]
    distinct, place = distinct_values(values)
    models = []
    for value in distinct:
        fitted = []
        for k in range(N_FOLDS):
            train = known[fold[known] != k]
            options = {"sample_weight": stage.mass[train]} if np.ptp(stage.mass[known]) else {}
            model = clone(regressor).set_params(**dict.fromkeys(unseeded, seed))
            try:
                fitted.append(model.fit(x[train], value[train], **options))
            except (ValueError, TypeError, ArithmeticError) as error:
                weighted = " with sample weights, which the bootstrap uses too" if options else ""
                raise SolverError(
                    f"The regressor could not be fitted{weighted}: {error}"
                ) from error
        models.append(_FoldModels(stage, fold, fitted, (0.0, 1.0) if risk else (-np.inf, np.inf)))
    return _CrossFitted([models[k] for k in place])
