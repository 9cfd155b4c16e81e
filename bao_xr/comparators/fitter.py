"""Run one method of a comparison, and tabulate what came of it."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr._arrays import Floats, Ints, effective_size
from bao_xr.comparators.inference import MethodEstimator
from bao_xr.comparators.method import Method
from bao_xr.core.bootstrap import Resampling
from bao_xr.core.diagnostics import path_measures, weight_spread
from bao_xr.core.path_model import PathModel
from bao_xr.core.pooled import pooled_measures
from bao_xr.errors import (
    BaoError,
    BaoWarning,
    InputError,
)
from bao_xr.panel.schema import labels, read_clusters
from bao_xr.steps.arrays import Arrays, values_of
from bao_xr.steps.cautions import relaxation, thin_support
from bao_xr.steps.intervals import wald_table
from bao_xr.steps.msm import (
    LinkName,
    StandardError,
    Weighting,
    checked_outcomes,
    msm,
    path_terms,
    progress_bar,
)
from bao_xr.steps.weigh import weighed
from bao_xr.steps.weigh_paths import MAX_PATHS
from bao_xr.steps.weigh_pooled import unit_terms

_DIAGNOSTICS = ("ess", "weight_cv", "mean_asmd", "worst_asmd")


@dataclass(frozen=True)
class _Fit:
    table: pd.DataFrame
    weights: Floats | None
    errors: str
    flaw: str | None


@dataclass
class Fitter:
    """A study and a model, with the checked arguments of ``compare``."""

    arrays: Arrays
    model: str
    se: str
    weighting: Weighting
    link: LinkName
    level: float
    n_boot: int
    seed: int
    n_jobs: int | None
    progress: bool

    def __post_init__(self) -> None:
        arrays = self.arrays
        self.paths = _paths(arrays)
        self.outcomes = checked_outcomes(arrays, self.link, every_path=True)
        self.cluster = read_clusters(arrays.ds)
        self.terms = path_terms(arrays, self.model, [arrays.path_names[p] for p in self.paths])
        if "term" in arrays.ds.dims and self.terms.spec is not None:
            # A spline's or a polynomial's basis depends on its rows, so all methods take BAO's.
            pooled = unit_terms(arrays, self.model, "model")[0]
            self.terms = replace(pooled, matrix=pooled.at(arrays.sample.paths[self.paths]))

    def rows(self, name: str, method: Method | None) -> tuple[pd.DataFrame, Floats | None]:
        """Return a method's rows of the table, and its weights in the Dataset's order."""
        levels = [[name], labels(self.arrays.ds, "outcome"), self.terms.names]
        keys = pd.MultiIndex.from_product(levels, names=["method", "outcome", "term"])
        try:
            fit = self._by_bao() if method is None else self._by_method(name, method)
        except (BaoError, np.linalg.LinAlgError) as error:
            blank = np.full(len(keys), np.nan)
            fit = _Fit(wald_table(blank, blank, self.level, None), None, "none", f"failed: {error}")
        figures = dict(
            zip(_DIAGNOSTICS, _diagnose(self.arrays, self.paths, fit.weights), strict=True)
        )
        table = fit.table.set_axis(keys).reset_index()
        weights = None if fit.weights is None else self.arrays.sample.unsort(fit.weights)
        return table.assign(se_kind=fit.errors, **figures, status=fit.flaw or "ok"), weights

    def _by_bao(self) -> _Fit:
        se: StandardError = "bootstrap" if self.se == "bootstrap" else "analytic"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BaoWarning)  # The status points to them.
            fit = weighed(self.arrays.ds)
            result = msm(
                fit.ds,
                self.model,
                se=se,
                weighting=self.weighting,
                link=self.link,
                level=self.level,
                n_boot=self.n_boot,
                seed=self.seed,
                n_jobs=self.n_jobs,
                progress=self.progress,
            )
        table = result.tidy().iloc[:, 2:]
        if self.se == "none":
            table.iloc[:, 1:] = np.nan
        errors = "none" if self.se == "none" else se
        return _Fit(table, fit.weights, errors, _bao_flaw(fit.ds, result.notes))

    def _by_method(self, name: str, method: Method) -> _Fit:
        sample, cluster = self.arrays.sample, self.cluster
        model = PathModel(self.paths, self.terms.matrix, self.weighting, self.link)
        resampled = self.se == "bootstrap" or (self.se == "usual" and method._errors is None)
        with progress_bar(self.n_boot, name, self.progress and resampled) as advance:
            fit = MethodEstimator(method, model, self.outcomes).estimate(
                sample,
                None if cluster is None else cluster[sample.order],
                self.se,
                Resampling(self.n_boot, self.seed, self.n_jobs, advance),
            )
        values, errors = (
            part[:, : len(self.terms.names)].ravel() for part in (fit.values, fit.errors)
        )
        table = wald_table(
            values, errors, self.level, None if cluster is None else int(cluster.max()) + 1
        )
        failures = f"{fit.n_failed} of {self.n_boot} resamples failed" if fit.n_failed else None
        thin = np.array(self.terms.names)[np.flatnonzero(fit.thin)]
        narrow = thin_support(thin, cluster is not None) if len(thin) else None
        flaws = [fit.answer.flaw, failures, narrow and f"intervals may be too narrow. {narrow}"]
        return _Fit(table, fit.answer.weights, fit.errors_from, "; ".join(filter(None, flaws)))


def _paths(arrays: Arrays) -> Ints:
    if arrays.study.kind != "binary":
        raise InputError(
            f"compare() needs a binary treatment, and this one is {arrays.study.kind}."
        )
    paths = arrays.weighed_paths if "path" in arrays.ds.dims else np.arange(len(arrays.path_names))
    if not 0 < len(paths) <= MAX_PATHS:
        raise InputError(
            f"compare() estimates each path's mean, and takes from 1 to {MAX_PATHS:,} paths. The "
            f"complete units follow {len(paths):,}. Choose some with weigh(paths=[...])."
        )
    return paths


def _bao_flaw(fit: xr.Dataset, notes: tuple[str, ...]) -> str | None:
    return "; ".join(filter(None, [relaxation(fit), "msm() gives warnings" * bool(notes)]))


def _diagnose(arrays: Arrays, paths: Ints, weights: Floats | None) -> list[float]:
    """Judge weights by the ASMD, which needs no residuals, and by their spread within paths."""
    if weights is None:
        return [np.nan] * len(_DIAGNOSTICS)
    sample = arrays.sample
    if "term" in arrays.ds.dims:
        terms = values_of(arrays.ds, "terms", "unit", "term")
        asmd = pooled_measures(arrays.projection, terms, weights).asmd[1:]
        groups, sizes = [weights[sample.complete]], None
    else:
        asmd = path_measures(arrays.projection, "target", paths, weights).asmd
        groups = [weights[sample.path_rows(path)] for path in paths]
        sizes = [len(group) for group in groups]
    return [
        sum(map(effective_size, groups)),
        weight_spread(np.concatenate([group / group.mean() for group in groups]))[0],
        float(np.average(asmd.mean(axis=1), weights=sizes)),
        float(asmd.max()),
    ]
