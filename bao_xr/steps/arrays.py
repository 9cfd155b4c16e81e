"""Carry a Dataset to the core's arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.core.projection import Plan, Projection, project
from bao_xr.core.sample import Sample, arrange
from bao_xr.errors import InputError, counted, listing
from bao_xr.panel import record
from bao_xr.panel.paths import path_labels
from bao_xr.panel.schema import Study, labels, read_study, text_array
from bao_xr.steps.features import Features
from bao_xr.steps.recent import recall


def make_sample(study: Study, features: Features, complete: Bools) -> Sample:
    fixed = {name for name, first in zip(study.names, study.baseline, strict=True) if first}
    varying = set(study.names) - fixed
    baseline = np.array([varying.isdisjoint(sources) for sources in features.sources])
    empty = [time for t, time in enumerate(study.times) if not (study.reach > t).any()]
    if empty:
        raise InputError(f"No unit is followed as far as period {empty[0]}. Study fewer periods.")
    return arrange(
        features.values,
        features.period,
        baseline & (features.period == 0),
        study.treatment,
        study.kind,
        study.reach,
        complete,
        study.sample_weight,
    )


def make_plan(settings: record.Settings, features: Features) -> Plan:
    logistic = None
    if settings["binary"] == "logistic":
        logistic = np.asarray(
            (np.isin(features.values, (0, 1)) | np.isnan(features.values)).all(axis=0)
        )
    return Plan(settings["strata"], settings["lags"], logistic)


def group_dim(ds: xr.Dataset) -> str:
    """Return "path", or "term" for a pooled fit."""
    return str(ds["status"].dims[0])


def values_of(ds: xr.Dataset, name: str, *dims: str) -> np.ndarray:
    return ds.variables[name].transpose(*dims).values


@dataclass
class Arrays:
    """An orthogonalized Dataset, already verified, in the core's terms.

    Once the Dataset is weighed, who counts as complete is what ``weigh`` saw, since outcomes may
    have been added or replaced since.
    """

    ds: xr.Dataset

    @cached_property
    def settings(self) -> record.Settings:
        return record.read(self.ds)

    @cached_property
    def study(self) -> Study:
        return read_study(self.ds)

    @cached_property
    def features(self) -> Features:
        ds = self.ds
        period = ds.get_index("time").get_indexer(ds.variables["feature_time"].to_index())
        values = np.asarray(values_of(ds, "features", "unit", "feature"), dtype=float)
        sources = self.settings["orthogonalize"]["sources"]
        return Features(values, labels(ds, "feature"), period, sources)

    @cached_property
    def complete(self) -> Bools:
        weighed = "weigh" in self.settings
        return self.ds["complete"].values.astype(bool) if weighed else self.study.complete

    @cached_property
    def _recent(self) -> Projection | None:
        return recall(self.settings["orthogonalize"], self.complete)

    @cached_property
    def sample(self) -> Sample:
        if self._recent is not None:
            return self._recent.sample
        return make_sample(self.study, self.features, self.complete)

    @cached_property
    def plan(self) -> Plan:
        return self.plan_for(self.features)

    def plan_for(self, features: Features) -> Plan:
        plan = make_plan(self.settings["orthogonalize"], features)
        if "modifiers" in self.ds and "weigh" in self.settings:
            return replace(plan, modifiers=values_of(self.ds, "modifiers", "unit", "modifier"))
        return plan

    @cached_property
    def projection(self) -> Projection:
        if self._recent is not None and self.plan.modifiers is None:
            return self._recent
        return project(self.sample, self.plan)

    @cached_property
    def path_names(self) -> list[str]:
        """The label of each of the sample's paths."""
        return path_labels(self.sample.paths)

    @cached_property
    def weighed_paths(self) -> Ints:
        """The sample's number for each path of the Dataset."""
        number = {name: path for path, name in enumerate(self.path_names)}
        return np.array([number[name] for name in labels(self.ds, "path")])

    @cached_property
    def weights(self) -> Floats:
        return self.ds["weights"].values[self.sample.order]

    @property
    def dim(self) -> str:
        """What a weighed Dataset reports by."""
        return group_dim(self.ds)

    def unit_variables(self, weights: Floats) -> dict[str, Any]:
        """Label weights that are in the sample's order, and say who is complete, in which path."""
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

    def refuse_given(self, remedy: str) -> None:
        """Refuse weights that did not come from the program, where the program matters."""
        if self.settings["weigh"].get("given"):
            raise InputError(f"These weights came from balance(weights=...), not weigh(). {remedy}")

    def refuse_units(self, bad: np.ndarray, fault: str, remedy: str) -> None:
        """Raise an error that counts and names the flagged units, if there are any."""
        if bad.any():
            who = listing(self.ds["unit"].values[bad])
            raise InputError(f"{fault} for {counted(int(bad.sum()), 'unit')}: {who}. {remedy}")
