"""Longitudinal targeted maximum likelihood (van der Laan and Gruber, 2012)."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.comparators.learners import MARGIN, Targeting, checked_learner
from bao_xr.comparators.method import Answer, Method, Plan, past, under_path
from bao_xr.comparators.propensity import logistic, propensity
from bao_xr.core.paths.stages import path_stages
from bao_xr.core.recursion.iterate import iterate
from bao_xr.core.recursion.learners import Augment
from bao_xr.core.regression import factor, fit_logistic, predict
from bao_xr.core.sample import Sample, continuing
from bao_xr.errors import InputError

_EDGE = float(logit(1 - MARGIN))


@dataclass(frozen=True)
class LTMLE(Method):
    """Iterated regressions, each corrected by the inverse probability weights.

    The outcome is scaled to [0, 1] and all models are logistic, but for a measured outcome's by
    strategy, which are linear until they are targeted. The estimate is consistent if either the
    treatment models or the outcome models are right. Its standard errors come from the influence
    curve, and tend to be too small when overlap is poor.

    Parameters
    ----------
    bound
        The least cumulative probability that a weight may use.
    learner
        ``"flexible"`` or a scikit-learn regressor, as ``augment=`` takes them, in place of the
        main-effects regressions of the outcome.
    """

    bound: float = 0.01
    learner: Any = None
    _errors = "influence curve"

    def __post_init__(self) -> None:
        if not (isinstance(self.bound, numbers.Real) and 0 < self.bound < 1):
            raise InputError(f"bound must lie between 0 and 1, not {self.bound!r}.")
        checked_learner(self.learner)

    def _seeded(self, seed: int, cluster: Ints | None) -> Method:
        if self.learner is None:
            return self
        return replace(self, learner=checked_learner(self.learner, seed, cluster))

    @property
    def _targeting(self) -> Targeting:
        return Targeting(**vars(checked_learner(self.learner)))

    def _plan(self) -> Plan:
        return Plan("targeted", self._targeting, self._errors, logistic, bound=self.bound)

    def _answer(self, sample: Sample, outcomes: Floats, paths: Ints) -> Answer:
        models = propensity(sample, logistic)
        inverse = 1 / np.maximum(models.cumulative, self.bound)
        low, span = outcomes[sample.complete].min(axis=0), np.ptp(outcomes[sample.complete], axis=0)
        means = np.empty((len(paths), len(low)))
        influence = np.empty((*outcomes.shape, len(paths)))
        for o in range(len(low)):
            scaled = (outcomes[:, o] - low[o]) / (span[o] or 1.0)
            means[:, o], influence[:, o] = (
                _target(sample, scaled, sample.paths[paths], inverse)
                if self.learner is None
                else _learned(sample, scaled, paths, inverse, self._targeting)
            )
        return Answer(low + span * means, None, influence * span[:, None], models.flaw)


def _following(sample: Sample, period: int, path: Floats) -> Bools:
    kept = (sample.treatment[:, : period + 1] == path[: period + 1]).all(axis=1)
    return continuing(sample, period) & kept


def _learned(
    sample: Sample, y: Floats, paths: Ints, inverse: Floats, augment: Augment
) -> tuple[Floats, Floats]:
    """Do as ``_target`` does, with a learner on the shared recursion."""

    def weights(period: int, j: int) -> Floats:
        own = _following(sample, period, sample.paths[paths[j]])
        return np.where(own, sample.mass * inverse[:, period], 0.0) / sample.mass.sum()

    stages, learner = (
        path_stages(sample, paths, y, weights),
        augment.learner(y[sample.complete], sample),
    )
    recursion = iterate(stages, sample.start, len(paths), learner)
    return recursion.plug_in, recursion.influence().values


def _target(
    sample: Sample, y: Floats, treatments: Floats, inverse: Floats
) -> tuple[Floats, Floats]:
    """Return each path's targeted mean, and units by paths of influence."""
    expected = np.tile(y, (len(treatments), 1))
    curve = np.zeros_like(expected)
    for period in reversed(range(sample.n_periods)):
        stayed, reached = continuing(sample, period), np.flatnonzero(sample.reach > period)
        design = factor(
            past(sample, np.flatnonzero(stayed), period, period + 1), sample.mass[stayed]
        )
        last = period == sample.n_periods - 1
        shared = fit_logistic(design, y[stayed]) if last else None
        for values, influence, path in zip(expected, curve, treatments, strict=True):
            coefficients = fit_logistic(design, values[stayed]) if shared is None else shared
            linear = np.zeros(len(y))
            linear[reached] = predict(coefficients, under_path(sample, reached, period, path))
            linear = linear.clip(-_EDGE, _EDGE)
            # The targeting step: shift the log odds until the followers' weighted errors cancel.
            own = np.flatnonzero(_following(sample, period, path))
            intercept = factor(np.empty((len(own), 0)), sample.mass[own] * inverse[own, period])
            shifted = expit(linear + fit_logistic(intercept, values[own], linear[own])[0])
            influence[own] += inverse[own, period] * (values[own] - shifted[own])
            values[:] = shifted
    share = sample.mass / sample.mass.sum()
    means = expected @ share
    return means, ((curve + expected - means[:, None]) * share).T
