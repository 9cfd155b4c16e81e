"""From a method's path means to the model's coefficients, by BAO's own code."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.comparators.method import Answer, Method
from bao_xr.core.bootstrap import Resampling, bootstrap
from bao_xr.core.path_means import covariance_of, fixed_weight_influence
from bao_xr.core.path_model import PathModel
from bao_xr.core.sample import Sample
from bao_xr.core.support import thinly_supported


@dataclass(frozen=True)
class MethodFit:
    """Outcomes by estimates (terms, then path means) of values and of their standard errors.

    ``thin`` flags the terms that few units or clusters determine; it is empty if not checked.
    """

    answer: Answer
    values: Floats
    errors: Floats
    errors_from: str
    thin: Bools
    n_failed: int = 0


@dataclass(frozen=True)
class MethodEstimator:
    """A method and a model, replayable on a resample. ``outcomes`` is in the original order."""

    method: Method
    model: PathModel
    outcomes: Floats

    def _means(self, sample: Sample) -> tuple[Answer, Floats]:
        present = self.model.sizes(sample) > 0
        outcomes = self.outcomes.take(sample.order, axis=0)
        answer = self.method._answer(sample, outcomes, self.model.paths[present])
        means = np.full((len(present), outcomes.shape[1]), np.nan)
        means[present] = answer.means
        return answer, means

    def __call__(self, sample: Sample) -> Floats:
        # A path counts by its total weight, which makes the fit least squares on the units.
        answer, means = self._means(sample)
        return self.model.values(sample, means, answer.weights)

    def estimate(
        self, sample: Sample, cluster: Ints | None, se: str, resampling: Resampling
    ) -> MethodFit:
        answer, means = self._means(sample)
        values = self.model.values(sample, means, answer.weights)
        outcomes = self.outcomes.take(sample.order, axis=0)
        if se == "none":
            return MethodFit(answer, values, values * np.nan, "none", np.zeros(0, dtype=bool))
        sizing = sample.mass if answer.weights is None else answer.weights
        fits = self.model.fit(sample, means, answer.weights)
        thin = np.zeros(0, dtype=bool)
        if answer.weights is not None or answer.influence is not None:  # Else a model fills in.
            thin = thinly_supported(self.model.pulls(sample, sizing, fits[0]), cluster)
        if se == "bootstrap" or self.method._errors is None:
            replicates = bootstrap(self, sample, outcomes, cluster, resampling)
            errors = _errors(replicates.covariance(), values)
            return MethodFit(answer, values, errors, "bootstrap", thin, replicates.failures.total())
        influence = answer.influence
        if influence is None:
            influence = fixed_weight_influence(sample, self.model.paths, sizing, outcomes)
        whole = self.model.influence(sample, influence, sizing, means, fits)
        errors = _errors(covariance_of(whole, cluster), values)
        return MethodFit(answer, values, errors, self.method._errors, thin)


def _errors(covariance: Floats, values: Floats) -> Floats:
    """A lone unit shows no variance, which is not to say that it has none."""
    errors = np.sqrt(covariance.diagonal()).reshape(values.shape)
    return np.where(errors > 1e-10 * np.abs(values), errors, np.nan)
