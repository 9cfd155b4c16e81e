"""The point estimate by path: weighted means, and a structural model of them."""

from dataclasses import dataclass

import numpy as np

from bao_xr._arrays import Floats
from bao_xr.core.paths.model import PathFit, PathModel
from bao_xr.core.paths.outcome import OutcomeModel
from bao_xr.core.paths.programs import PathPrograms, WeighedPath
from bao_xr.core.projection import Plan, Projection, project
from bao_xr.core.sample import Sample, Unsorted
from bao_xr.core.weighting import Recipe


@dataclass(frozen=True)
class PathEstimator:
    """The whole estimator, which can be replayed on a resample."""

    plan: Plan
    recipe: Recipe
    model: PathModel
    outcomes: Unsorted
    augment: bool

    def point(self, outcome: OutcomeModel) -> PathFit:
        """Fit the model to one outcome's weighted means. A path without units has NaN."""
        found = {}
        for path in outcome.paths:
            found[path.path] = path.weights @ outcome.y[path.rows]
            if self.augment:
                found[path.path] -= outcome.bias(path)
        means = np.array([found.get(path, np.nan) for path in self.model.paths])
        sample = outcome.projection.sample
        return self.model.fit(sample, means, sample.mass)

    def outcome_models(
        self, projection: Projection, paths: list[WeighedPath]
    ) -> list[OutcomeModel]:
        return [OutcomeModel(projection, y, paths) for y in projection.sample.take(self.outcomes).T]

    def __call__(self, sample: Sample) -> Floats:
        """Project and weigh a resample, and return its outcomes by estimates."""
        projection = project(sample, self.plan)
        programs = PathPrograms(projection, self.recipe.scale)
        sizes, paths = sample.path_sizes, []
        for j, (path, delta) in enumerate(zip(self.model.paths, self.recipe.delta, strict=True)):
            if sizes[path]:
                weights = self.recipe.solve(programs.program(path, delta), j).weights
                paths.append(WeighedPath(programs, path, weights, delta))
        return np.array([self.point(y).values for y in self.outcome_models(projection, paths)])
