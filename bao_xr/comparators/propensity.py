"""Model each period's treatment, and each chance to be lost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.comparators.method import Classifier, past
from bao_xr.core.regression import factor, fit_logistic, predict
from bao_xr.core.sample import Sample, continuing


def logistic(x: Floats, event: Floats, mass: Floats) -> tuple[Floats, bool]:
    """Fit by maximum likelihood, without a penalty."""
    design = factor(x, mass)
    linear = predict(fit_logistic(design, event), x)
    # Under separation, some coefficient is set only by units whose chance has run to 0 or 1.
    doubtful = np.abs(linear) < 15
    separated = not doubtful.all() and (
        not doubtful.any() or factor(x, mass * doubtful).rank < design.rank
    )
    return expit(linear), separated


@dataclass(frozen=True)
class Event:
    """Something to model: which of the ``rows`` at risk were seen, were treated, or stayed."""

    period: int
    stage: str
    rows: Ints
    n_treatments: int
    happened: Bools


def events(sample: Sample) -> Iterator[Event]:
    """Yield, in order of time, the events that happened to some units at risk but not to all."""
    for period in range(sample.n_periods):
        reached, treated = sample.reach > period, ~np.isnan(sample.treatment[:, period])
        stages = {
            "seen": (reached, period, treated),
            "treatment": (treated, period, sample.treatment[:, period] == 1),
            "stayed": (treated, period + 1, continuing(sample, period)),
        }
        for stage, (at_risk, n_treatments, happened) in stages.items():
            rows = np.flatnonzero(at_risk)
            if happened[rows].any() and not happened[rows].all():
                yield Event(period, stage, rows, n_treatments, happened[rows])


@dataclass(frozen=True)
class Propensity:
    """Units by periods: the chance of a unit's own treatments so far, and of staying past them.

    ``staying`` is the part of a complete unit's last chance that comes from the dropout models.
    """

    cumulative: Floats
    staying: Floats
    flaw: str | None


def propensity(sample: Sample, classifier: Classifier) -> Propensity:
    """Fit the models, each on all that came before it."""
    chance, staying, flaw = np.ones(sample.treatment.shape), np.ones(len(sample.mass)), None
    for event in events(sample):
        rows, period = event.rows, event.period
        fitted, separated = classifier(
            past(sample, rows, period, event.n_treatments), event.happened * 1.0, sample.mass[rows]
        )
        own = np.where(event.happened, fitted, 1 - fitted)
        chance[rows, period] *= own
        model = "treatment" if event.stage == "treatment" else "dropout"
        if model == "dropout":
            staying[rows] *= own
        # A group in which nobody is lost separates the dropout model too, but does no harm.
        if separated and (model == "treatment" or fitted.min() < 1e-6):
            flaw = flaw or f"separation in the {model} model of period {period + 1}"
    return Propensity(chance.cumprod(axis=1), staying, flaw)
