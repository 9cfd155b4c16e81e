"""The covariate balancing propensity score (Imai and Ratkovic, 2015), a model for each period."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import expit

from bao_xr._arrays import Floats, Ints
from bao_xr.comparators.method import Answer, Method, past, weighted_answer
from bao_xr.comparators.propensity import Event, events, logistic, propensity
from bao_xr.core.regression import factor, fit_logistic
from bao_xr.core.sample import Sample
from bao_xr.errors import InputError, SolverError

_MOST_COEFFICIENTS = 500
_MOST_STEPS = 1000
#: The largest log weight, so that a wild trial step gives a large loss and no overflow.
_CEILING = 100.0


@dataclass(frozen=True)
class CBPS(Method):
    """Inverse probability weights whose logistic models are fitted to balance, all at once.

    Under the final weights, each period's treated and untreated have the same totals of all that
    came before. The chance of staying is modelled by maximum likelihood, as in :class:`IPW`.

    Parameters
    ----------
    over
        Ask also that the likelihood's scores be zero. The conditions then outnumber the
        coefficients, and are met as nearly as they can be, by the generalized method of moments.
    """

    over: bool = False
    _errors = "sandwich"

    def __post_init__(self) -> None:
        if not isinstance(self.over, bool | np.bool_):
            raise InputError(f"over is True or False, not {self.over!r}.")

    def _answer(self, sample: Sample, outcomes: Floats, paths: Ints) -> Answer:
        models = [_Model.of(sample, each) for each in events(sample) if each.stage == "treatment"]
        if (count := sum(len(model.start) for model in models)) > _MOST_COEFFICIENTS:
            raise SolverError(
                f"its {count:,} coefficients are over the limit of {_MOST_COEFFICIENTS}"
            )
        fitted = propensity(sample, logistic)
        staying = fitted.staying[sample.complete]
        if not (staying > 1e-300).all():
            raise SolverError("a fitted probability is zero, so a weight is infinite")
        inverse = np.zeros(len(sample.mass))
        inverse[sample.complete] = 1 / staying
        if models:
            conditions = _Conditions(models, sample.mass / sample.mass.sum(), inverse)
            try:
                found = _over_identified(conditions) if self.over else _exact(conditions)
            except SolverError as error:
                raise SolverError("; ".join(filter(None, [str(error), fitted.flaw]))) from None
            inverse[:] = conditions.at(found)[0]
        return weighted_answer(sample, outcomes, paths, inverse * sample.mass, fitted.flaw)


@dataclass(frozen=True)
class _Model:
    """A period's whitened regressors, negated for the untreated, and its logistic fit.

    ``signed @ b`` is thus the log odds of a unit's own treatment. A lost unit's row is zero.
    """

    signed: Floats
    start: Floats

    @classmethod
    def of(cls, sample: Sample, event: Event) -> "_Model":
        rows, mass = event.rows, sample.mass[event.rows]
        design = factor(past(sample, rows, event.period, event.n_treatments), mass)
        white = (design.x - design.centre) @ design.whitener * np.sqrt(design.total)
        signed = np.zeros((len(sample.mass), design.rank))
        signed[rows] = np.column_stack([np.ones(len(rows)), white])
        signed[rows[~event.happened]] *= -1
        return cls(signed, fit_logistic(factor(white, mass), event.happened * 1.0))


class _Conditions:
    """The mean conditions and their slopes, as functions of every period's coefficients."""

    def __init__(self, models: list[_Model], share: Floats, staying: Floats) -> None:
        self.signed = np.hstack([model.signed for model in models])
        self.start = np.concatenate([model.start for model in models])
        self.period = np.repeat(np.arange(len(models)), [len(model.start) for model in models])
        self.share, self.staying = share, staying

    def at(self, b: Floats) -> tuple[Floats, Floats]:
        """Return the weights, and beside each regressor the chance of the other treatment."""
        odds = self.signed @ (b[:, None] * (self.period[:, None] == np.unique(self.period)))
        log_weight = np.logaddexp(0.0, -odds).sum(axis=1)
        return self.staying * np.exp(log_weight.clip(max=_CEILING)), expit(-odds)[:, self.period]

    def balance(self, b: Floats) -> Floats:
        return (self.share * self.at(b)[0]) @ self.signed

    def balance_slopes(self, b: Floats) -> Floats:
        weights, other = self.at(b)
        return -(self.signed.T * (self.share * weights)) @ (self.signed * other)

    def by_unit(self, b: Floats) -> Floats:
        """Return each unit's part in the balance conditions, then in the scores."""
        weights, other = self.at(b)
        return np.hstack([self.signed * weights[:, None], self.signed * other])

    def slopes(self, b: Floats) -> Floats:
        other = self.at(b)[1]
        scores = -(self.signed.T * self.share) @ (self.signed * other * (1 - other))
        return np.vstack([self.balance_slopes(b), scores * (self.period[:, None] == self.period)])


def _exact(conditions: _Conditions) -> Floats:
    found = least_squares(
        conditions.balance,
        conditions.start,
        conditions.balance_slopes,
        xtol=1e-12,
        gtol=1e-12,
        max_nfev=_MOST_STEPS,
    )
    left = np.abs(found.fun).max() / (conditions.share @ conditions.at(found.x)[0])
    if not left < 1e-7:
        raise SolverError('it did not converge to exact balance. "cbps_over" asks for less')
    return np.asarray(found.x)


def _over_identified(conditions: _Conditions) -> Floats:
    """Minimise in two steps. The loss has local minima, so the start is part of the method."""
    scale = minimize_scalar(
        lambda a: np.linalg.norm(conditions.balance(a * conditions.start)),
        bounds=(0.8, 1.1),
        method="bounded",
    ).x
    start = scale * conditions.start
    # The root of the second moment's pseudo-inverse, without squaring the condition number.
    _, sizes, axes = np.linalg.svd(
        conditions.by_unit(start) * np.sqrt(conditions.share)[:, None], full_matrices=False
    )
    kept = sizes > 1e-8 * sizes[0]
    root = axes[kept] / sizes[kept, None]
    found = least_squares(
        lambda b: root @ (conditions.share @ conditions.by_unit(b)),
        start,
        lambda b: root @ conditions.slopes(b),
        ftol=1e-12,
        max_nfev=_MOST_STEPS,
    )
    if not found.success:
        raise SolverError(f"it did not converge in {_MOST_STEPS:,} steps")
    return np.asarray(found.x)
