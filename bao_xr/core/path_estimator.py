"""From path-wise weights to a model's coefficients and their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints, effective_size
from bao_xr.core.bootstrap import Resampling, bootstrap
from bao_xr.core.estimates import Estimates
from bao_xr.core.outcome import OutcomeModels
from bao_xr.core.path_means import (
    Uncertainty,
    WeighedPath,
    covariance_of,
    fixed_weight_influence,
    path_uncertainty,
    shortfall,
    split_leftover,
)
from bao_xr.core.path_model import PathModel
from bao_xr.core.pathwise import PathPrograms
from bao_xr.core.projection import Plan, Projection, project
from bao_xr.core.sample import Sample
from bao_xr.core.structural import adjusted_r2
from bao_xr.core.support import (
    FEW_UNITS,
    cluster_floor,
    thinly_supported,
    within_cluster_covariance,
)
from bao_xr.core.weighting import Recipe


@dataclass(frozen=True)
class PathEstimator:
    """The whole estimator, replayable on a resample. ``outcomes`` is in the original order."""

    plan: Plan
    recipe: Recipe
    model: PathModel
    outcomes: Floats
    augment: bool

    def __call__(self, sample: Sample) -> Floats:
        """Project, weigh and fit a resample. A path that it lacks has NaN means."""
        projection = project(sample, self.plan)
        programs = PathPrograms(sample, projection.residuals, self.recipe.scale)
        outcomes = self.outcomes.take(sample.order, axis=0)
        present = np.flatnonzero(self.model.sizes(sample) > 0)
        models = OutcomeModels(projection, outcomes, self.model.paths[present])
        means = np.full((len(self.model.paths), outcomes.shape[1]), np.nan)
        for j in present.tolist():
            path = int(self.model.paths[j])
            solution = self.recipe.solve(programs.program(path, self.recipe.delta[j]), j)
            means[j] = solution.weights @ outcomes[sample.path_rows(path)]
            if self.augment:
                leftover = solution.imbalance * programs.standardizer(path)[1]
                means[j] -= leftover @ models.fit(path).slopes
        return self.model.values(sample, means)

    def estimate(
        self,
        projection: Projection,
        weights: Floats,
        widened: Bools,
        cluster: Ints | None,
        se: str,
        resampling: Resampling,
    ) -> Estimates:
        """Estimate from weights already found. They and ``cluster`` are in the sample's order."""
        sample, model = projection.sample, self.model
        outcomes = self.outcomes.take(sample.order, axis=0)
        programs = PathPrograms(sample, projection.residuals, self.recipe.scale)
        weighed = self._weighed(programs, weights, widened)
        models = OutcomeModels(projection, outcomes, model.paths)
        regressions = [models.fit(path.path) for path in weighed]
        plain = np.array([p.weights @ outcomes[sample.path_rows(p.path)] for p in weighed])
        bias = np.array([p.leftover @ r.slopes for p, r in zip(weighed, regressions, strict=True)])
        means = plain - bias if self.augment else plain
        fits = model.fit(sample, means)
        maps = model.maps(fits)

        analytic = path_uncertainty(models, weighed, regressions, self.augment)
        replicates, lifted = None, np.zeros(len(weighed), dtype=bool)
        if se == "bootstrap":
            again = map(programs.program, model.paths, self.recipe.delta)
            recipe = self.recipe.primed(again, (path.weights for path in weighed))
            replicates = bootstrap(
                replace(self, recipe=recipe), sample, outcomes, cluster, resampling
            )
            covariance = replicates.covariance()
        else:
            influence, sizing = analytic.influence, sample.mass
            if se == "sandwich":
                influence, sizing = (
                    fixed_weight_influence(sample, model.paths, weights, outcomes),
                    weights,
                )
            influence = model.influence(sample, influence, sizing, means, fits)
            covariance = covariance_of(influence, cluster)
        extra = analytic.extra
        variances = np.nan_to_num(covariance.diagonal()).reshape(maps.shape[:2])[:, -len(weighed) :]
        if se != "analytic":
            extra = _tiny_paths_shortfall(weighed, analytic, variances)
            lifted |= extra.any(axis=(1, 2))
        thin = np.zeros(maps.shape[1], dtype=bool)
        if cluster is not None:
            variances = variances + np.einsum("paa->ap", extra)
            thin[-len(weighed) :], more = _few_clusters_shortfall(
                models, weighed, cluster, variances
            )
            extra = extra + more
        for_outcomes = np.einsum("aip,pab,bjp->aibj", maps, extra, maps, optimize=True)

        return Estimates(
            values=np.hstack([[fit.coefficients for fit in fits], means.T]),
            covariance=covariance + for_outcomes.reshape(covariance.shape),
            shift=np.einsum("aip,pa->ai", maps, plain - bias - means),
            adjusted_r2=np.array(
                [adjusted_r2(model.terms, m, fit) for m, fit in zip(means.T, fits, strict=True)]
            ),
            borrowed=np.array([regression.borrowed for regression in regressions]),
            lifted=lifted,
            thin=thin,
            discounted=model.weighting == "robust" and any(f.weights.min() < 1 for f in fits),
            replicates=replicates,
        )

    def _weighed(
        self, programs: PathPrograms, weights: Floats, widened: Bools
    ) -> list[WeighedPath]:
        sample = programs.sample
        weighed = []
        for path, delta, wide in zip(self.model.paths, self.recipe.delta, widened, strict=True):
            rows = sample.path_rows(path)
            own = weights[rows] / weights[rows].sum()
            target, sd = programs.standardizer(path)
            leftover = (own @ programs.residuals[rows] - target) * (sd > 0)
            parts = split_leftover(leftover, delta, sd, wide)
            weighed.append(WeighedPath(path, own, leftover, *parts))
        return weighed


def _tiny_paths_shortfall(
    weighed: list[WeighedPath], analytic: Uncertainty, variances: Floats
) -> Floats:
    extra = np.zeros_like(analytic.extra)
    for j, path in enumerate(weighed):
        if effective_size(path.weights) < FEW_UNITS:
            floor = covariance_of(analytic.influence[:, :, j], None) + analytic.extra[j]
            extra[j] = shortfall(floor, variances[:, j])
    return extra


def _few_clusters_shortfall(
    models: OutcomeModels, weighed: list[WeighedPath], cluster: Ints, variances: Floats
) -> tuple[Bools, Floats]:
    """Flag the paths that lie in few clusters, whose errors cancel, and make up their variance."""
    owners = [cluster[models.projection.sample.path_rows(path.path)] for path in weighed]
    few = np.concatenate(
        [thinly_supported(p.weights[:, None], own) for p, own in zip(weighed, owners, strict=True)]
    )
    extra = np.zeros((len(weighed), len(variances), len(variances)))
    if few.any():
        shared = within_cluster_covariance(models, cluster)
        for j in np.flatnonzero(few):
            floor = cluster_floor(models, weighed[j].weights, owners[j], shared)
            extra[j] = shortfall(floor, variances[:, j])
    return few, extra
