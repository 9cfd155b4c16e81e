"""Longitudinal targeted maximum likelihood (van der Laan and Gruber, 2012)."""

import numbers
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bao_xr._arrays import Floats, Ints
from bao_xr.comparators.method import Answer, Method, continuing, past, under_path
from bao_xr.comparators.propensity import logistic, propensity
from bao_xr.core.regression import factor, fit_logistic, predict
from bao_xr.core.sample import Sample
from bao_xr.errors import InputError

_EDGE = float(logit(1 - 1e-4))


@dataclass(frozen=True)
class LTMLE(Method):
    """Iterated regressions, each corrected by the inverse probability weights.

    The outcome is scaled to [0, 1] and all models are logistic. The estimate is consistent if
    either the treatment models or the outcome models are right. Its standard errors come from the
    influence curve, and tend to be too small when overlap is poor.

    Parameters
    ----------
    bound
        The least cumulative probability that a weight may use.
    """

    bound: float = 0.01
    _errors = "influence curve"

    def __post_init__(self) -> None:
        if not (isinstance(self.bound, numbers.Real) and 0 < self.bound < 1):
            raise InputError(f"bound must lie between 0 and 1, not {self.bound!r}.")

    def _answer(self, sample: Sample, outcomes: Floats, paths: Ints) -> Answer:
        models = propensity(sample, logistic)
        inverse = 1 / np.maximum(models.cumulative, self.bound)
        low, span = outcomes[sample.complete].min(axis=0), np.ptp(outcomes[sample.complete], axis=0)
        means = np.empty((len(paths), len(low)))
        influence = np.empty((*outcomes.shape, len(paths)))
        for o in range(len(low)):
            scaled = (outcomes[:, o] - low[o]) / (span[o] or 1.0)
            means[:, o], influence[:, o] = _target(sample, scaled, sample.paths[paths], inverse)
        return Answer(low + span * means, None, influence * span[:, None], models.flaw)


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
            own = np.flatnonzero(
                stayed & (sample.treatment[:, : period + 1] == path[: period + 1]).all(axis=1)
            )
            intercept = factor(np.empty((len(own), 0)), sample.mass[own] * inverse[own, period])
            targeted = expit(linear + fit_logistic(intercept, values[own], linear[own])[0])
            influence[own] += inverse[own, period] * (values[own] - targeted[own])
            values[:] = targeted
    share = sample.mass / sample.mass.sum()
    means = expected @ share
    return means, ((curve + expected - means[:, None]) * share).T
