"""Model each period's treatment, and each chance to be lost."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bao_xr._arrays import Floats
from bao_xr.comparators.method import Classifier, continuing, past
from bao_xr.core.regression import factor, fit_logistic, predict
from bao_xr.core.sample import Sample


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
class Propensity:
    """Units by periods: the chance of a unit's own treatments so far, and of staying past them."""

    cumulative: Floats
    flaw: str | None


def propensity(sample: Sample, classifier: Classifier) -> Propensity:
    """Fit the models, each on all that came before it."""
    chance, flaw = np.ones(sample.treatment.shape), None
    for period in range(sample.n_periods):
        reached, treated = sample.reach > period, ~np.isnan(sample.treatment[:, period])
        stages = {
            "seen": (reached, period, treated),
            "treatment": (treated, period, sample.treatment[:, period] == 1),
            "stayed": (treated, period + 1, continuing(sample, period)),
        }
        for stage, (at_risk, n_treatments, happened) in stages.items():
            rows = np.flatnonzero(at_risk)
            event = happened[rows]
            if event.all() or not event.any():
                continue
            fitted, separated = classifier(
                past(sample, rows, period, n_treatments), event * 1.0, sample.mass[rows]
            )
            chance[rows, period] *= np.where(event, fitted, 1 - fitted)
            # A group in which nobody is lost separates the dropout model too, but does no harm.
            if separated and (stage == "treatment" or fitted.min() < 1e-6):
                model = "treatment" if stage == "treatment" else "dropout"
                flaw = flaw or f"separation in the {model} model of period {period + 1}"
    return Propensity(chance.cumprod(axis=1), flaw)
