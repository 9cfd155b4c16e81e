"""From a method's path means to the model's coefficients, by BAO's own code."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Bools, Floats
from bao_xr.comparators.method import Answer, Method
from bao_xr.core.inference.bootstrap import Inference, bootstrap
from bao_xr.core.inference.covariance import covariance_of, side_by_side, thinly_supported
from bao_xr.core.paths.influence import fixed_weight_influence
from bao_xr.core.paths.model import PathFit, PathModel
from bao_xr.core.sample import Sample, Unsorted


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
    """A method and a model, which can be replayed on a resample."""

    method: Method
    model: PathModel
    outcomes: Unsorted

    def point(self, sample: Sample) -> tuple[Answer, Floats, list[PathFit]]:
        """Return the method's answer, each unit's part in its path's size, and a fit an outcome."""
        present = sample.path_sizes[self.model.paths] > 0
        answer = self.method._answer(sample, sample.take(self.outcomes), self.model.paths[present])
        means = np.full((len(present), answer.means.shape[1]), np.nan)
        means[present] = answer.means
        # A path counts by its total weight, which makes the fit least squares on the units.
        sizing = sample.mass if answer.weights is None else answer.weights
        return answer, sizing, [self.model.fit(sample, each, sizing) for each in means.T]

    def __call__(self, sample: Sample) -> Floats:
        return np.array([fit.values for fit in self.point(sample)[2]])

    def estimate(self, sample: Sample, inference: Inference) -> MethodFit:
        answer, sizing, fits = self.point(sample)
        values, thin = np.array([fit.values for fit in fits]), np.zeros(0, dtype=bool)
        if inference.se == "none":
            return MethodFit(answer, values, values * np.nan, "none", thin)
        if answer.weights is not None or answer.influence is not None:  # Else a model fills in.
            thin = np.any([thinly_supported(f.pulls(sizing), inference.cluster) for f in fits], 0)
        if inference.se == "bootstrap" or self.method._errors is None:
            replicates = bootstrap(self, sample, self.outcomes, inference)
            errors = _errors(replicates.covariance(), values)
            return MethodFit(answer, values, errors, "bootstrap", thin, replicates.failures.total())
        whole = []
        for o, (fit, y) in enumerate(zip(fits, sample.take(self.outcomes).T, strict=True)):
            if answer.influence is None:
                on_means = fixed_weight_influence(sample, self.model.paths, sizing, y)
            else:
                on_means = answer.influence[:, o]
            whole.append(fit.influence(on_means, sizing))
        errors = _errors(covariance_of(side_by_side(whole), inference.cluster), values)
        return MethodFit(answer, values, errors, self.method._errors, thin)


def _errors(covariance: Floats, values: Floats) -> Floats:
    """A lone unit shows no variance, which is not to say that it has none."""
    errors = np.sqrt(covariance.diagonal()).reshape(values.shape)
    return np.where(errors > 1e-10 * np.abs(values), errors, np.nan)
