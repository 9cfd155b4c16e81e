"""A structural model of path means, whichever method estimated them."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.core.sample import Sample
from bao_xr.core.structural import ModelFit, fit_paths


@dataclass(frozen=True)
class PathModel:
    """A model of the chosen paths. ``terms`` is paths by terms.

    A path's prevalence is its total of ``sizing``, one value a unit: by default the sample weight.
    """

    paths: Ints
    terms: Floats
    weighting: str = "prevalence"
    link: str = "identity"

    def sizes(self, sample: Sample, sizing: Floats | None = None) -> Floats:
        sizing = sample.mass if sizing is None else sizing
        return np.array([sizing[sample.path_rows(path)].sum() for path in self.paths])

    def fit(self, sample: Sample, means: Floats, sizing: Floats | None = None) -> list[ModelFit]:
        """Fit each outcome's path means. A path without units takes no part."""
        sizes = self.sizes(sample, sizing)
        return [fit_paths(self.terms, m, sizes, self.weighting, self.link) for m in means.T]

    def values(self, sample: Sample, means: Floats, sizing: Floats | None = None) -> Floats:
        """Return outcomes by estimates: the coefficients, then the path means."""
        return np.hstack([[fit.coefficients for fit in self.fit(sample, means, sizing)], means.T])

    def maps(self, fits: list[ModelFit]) -> Floats:
        """Return outcomes by estimates by paths: how each estimate moves with each path mean."""
        identity = np.eye(len(self.paths))
        return np.array([np.vstack([f.bread @ self.terms.T * f.weights, identity]) for f in fits])

    def pulls(self, sample: Sample, weights: Floats, fit: ModelFit) -> Floats:
        """Return units by terms: how each coefficient moves with each outcome, at fixed weights."""
        pulls = np.zeros((len(weights), self.terms.shape[1]))
        for path, move in zip(self.paths, self.maps([fit])[0].T, strict=True):
            rows = sample.path_rows(path)
            pulls[rows] = np.outer(weights[rows] / weights[rows].sum(), move[: pulls.shape[1]])
        return pulls

    def influence(
        self, sample: Sample, on_means: Floats, sizing: Floats, means: Floats, fits: list[ModelFit]
    ) -> Floats:
        """Extend the influence on path means to the coefficients: units by flat estimates."""
        maps, n_terms = self.maps(fits), self.terms.shape[1]
        whole = np.empty((*maps.shape[:2], len(on_means)))
        for o, fit in enumerate(fits):
            np.matmul(maps[o, :n_terms], on_means[:, o].T, out=whole[o, :n_terms])
            whole[o, n_terms:] = on_means[:, o].T
            if self.weighting == "prevalence":
                # A unit also makes its path count for more, which matters where the model misfits.
                tilt = self.terms * (means[:, o] - fit.fitted)[:, None] @ fit.bread
                for path, move in zip(self.paths, tilt, strict=True):
                    rows = sample.path_rows(path)
                    whole[o, :n_terms, rows] += move[:, None] * sizing[rows]
        return whole.reshape(-1, len(on_means)).T
