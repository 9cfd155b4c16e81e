"""A study's features in the core's terms, and their projection."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bao_xr._arrays import Bools, Floats
from bao_xr.core.projection import Plan, Projection, project
from bao_xr.core.sample import Sample, arrange
from bao_xr.errors import InputError
from bao_xr.formulas.features import Features
from bao_xr.study.paths import path_labels
from bao_xr.study.record import Record
from bao_xr.study.schema import Study, labels, read_study, text_array, values_of
from bao_xr.study.settings import OrthogonalizeSettings


@dataclass(frozen=True)
class Projected:
    """What ``orthogonalize`` hands on. The projection is computed when it is first wanted."""

    study: Study
    features: Features
    complete: Bools
    settings: OrthogonalizeSettings

    @classmethod
    def restore(cls, record: Record) -> "Projected":
        """Read a verified Dataset.

        Once it is weighed, who counts as complete is what ``weigh`` saw, since outcomes may have
        been added or replaced since.
        """
        ds, study, settings = record.ds, read_study(record), record.get(OrthogonalizeSettings)
        period = ds.get_index("time").get_indexer(ds.variables["feature_time"].to_index())
        values = np.asarray(values_of(ds, "features", "unit", "feature"), dtype=float)
        features = Features(values, labels(ds, "feature"), period, settings.sources)
        complete = ds["complete"].values.astype(bool) if record.has("weigh") else study.complete
        return cls(study, features, complete, settings)

    @cached_property
    def sample(self) -> Sample:
        study, features = self.study, self.features
        fixed = {name for name, first in zip(study.names, study.baseline, strict=True) if first}
        varying = set(study.names) - fixed
        baseline = np.array([varying.isdisjoint(sources) for sources in features.sources])
        if (last := int(study.reach.max())) < len(study.times):
            raise InputError(
                f"No unit is followed as far as period {study.times[last]}. Study fewer periods."
            )
        return arrange(
            features.values,
            features.period,
            baseline & (features.period == 0),
            study.treatment,
            study.kind,
            study.reach,
            self.complete,
            study.sample_weight,
        )

    @cached_property
    def plan(self) -> Plan:
        settings, values, logistic = self.settings, self.features.values, None
        if settings.binary == "logistic":
            logistic = np.asarray((np.isin(values, (0, 1)) | np.isnan(values)).all(axis=0))
        return Plan(settings.strata, settings.lags, logistic)

    @cached_property
    def projection(self) -> Projection:
        return project(self.sample, self.plan)

    @cached_property
    def path_names(self) -> list[str]:
        """The label of each of the sample's paths."""
        return path_labels(self.sample.paths)

    def unit_variables(self, weights: Floats) -> dict[str, Any]:
        """Label the sample's weights, and say who is complete, in which path."""
        sample = self.sample
        sizes = sample.path_sizes
        number = np.full(len(weights), -1)
        number[sample.complete] = np.repeat(np.arange(len(sizes)), sizes)
        number = sample.unsort(number)
        variables: dict[str, Any] = {
            "weights": ("unit", sample.unsort(weights)),
            "complete": ("unit", number >= 0),
        }
        if sample.kind != "continuous":
            paths = text_array([*self.path_names, ""])[number]
            # fastpath spares xarray a trip through pandas with every string.
            variables["unit_path"] = xr.Variable(("unit",), paths, fastpath=True)
        return variables
