"""The ``msm`` step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr._arrays import Floats
from bao_xr.core.bootstrap import Resampling
from bao_xr.core.path_estimator import PathEstimator
from bao_xr.core.path_model import PathModel
from bao_xr.core.pooled_estimator import PooledEstimator
from bao_xr.core.structural import LINKS, WEIGHTINGS
from bao_xr.core.weighting import Recipe
from bao_xr.errors import InputError, check_choice, check_level, check_whole, listing, warn
from bao_xr.panel import record
from bao_xr.panel.paths import path_treatments
from bao_xr.panel.schema import labels, read_clusters, read_outcomes
from bao_xr.solvers import Route
from bao_xr.steps.arrays import Arrays, values_of
from bao_xr.steps.cautions import cautions, relaxation, scarce_events
from bao_xr.steps.features import category_columns
from bao_xr.steps.models import Terms, build_terms, check_identified
from bao_xr.steps.msm_pooled import pooled_model
from bao_xr.steps.result import MSMResult, make_result
from bao_xr.steps.weigh import Constraints, route_of, weighed

StandardError = Literal["analytic", "bootstrap", "sandwich"]
Weighting = Literal["prevalence", "equal", "robust"]
LinkName = Literal["identity", "logit", "log"]


def msm(
    ds: xr.Dataset,
    model: str | None = None,
    *,
    augment: bool = False,
    se: StandardError = "analytic",
    weighting: Weighting = "prevalence",
    link: LinkName = "identity",
    level: float = 0.95,
    n_boot: int = 200,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    constraints: Constraints | None = None,
) -> MSMResult:
    """Estimate the path means, and fit a marginal structural model to them.

    Parameters
    ----------
    ds
        A study with outcomes. It is weighed with the defaults if it has not been.
    model
        ``"additive"`` (the default), ``"cumulative"``, ``"saturated"``, or a formula over
        ``z1`` ... ``zT``, ``cumulative``, ``switches``, ``always`` and ``never``. For a pooled
        fit the default is the pool's model, and any other must be within its terms.
    augment
        Correct each mean for its leftover imbalance, by regression. This may extrapolate.
    se
        ``"analytic"`` allows for the projections and the weights. ``"bootstrap"`` repeats both
        on resamples, at the same tolerances. ``"sandwich"`` treats the weights as fixed.
    weighting
        How much each path counts: by its ``"prevalence"``, ``"equal"``, or ``"robust"`` (Huber).
    link
        ``"logit"`` for a binary outcome's log odds, ``"log"`` for log ratios.
    level
        The confidence level.
    n_boot, seed, n_jobs, progress
        For the bootstrap: its size, its seed, joblib's number of workers, and a progress bar.
    constraints
        For the bootstrap: the function that was given to :func:`weigh`. A Dataset cannot hold it.

    Returns
    -------
    MSMResult

    Examples
    --------
    >>> study = bao_xr.datasets.study2().sample(2000, seed=1)
    >>> table = study.bao.msm("cumulative").tidy().set_index("term")
    >>> bool(table.conf_low["cumulative"] < 58.5 < table.conf_high["cumulative"])
    True
    """
    check_choice("se", se, ("analytic", "bootstrap", "sandwich"))
    check_choice("weighting", weighting, WEIGHTINGS)
    check_choice("link", link, LINKS)
    if not isinstance(augment, bool | np.bool_):
        raise InputError(f"augment must be True or False, not {augment!r}.")
    level, n_boot = check_level(level), check_whole("n_boot", n_boot, 2)
    seed = check_whole("seed", seed, 0)
    arrays = weighed(ds)
    arrays.refuse_given("For another method's estimates, use compare().")
    outcomes = checked_outcomes(arrays, link)
    cluster = read_clusters(arrays.ds)
    study, sample = arrays.study, arrays.sample
    recipe = _recipe(arrays, constraints, se)

    pool = arrays.settings["weigh"]["pool"]
    model = (pool or "additive") if model is None else model
    estimator: PathEstimator | PooledEstimator
    if pool is None:
        paths = labels(arrays.ds, "path")
        terms = path_terms(arrays, model, paths)
        rows = terms.matrix
        path_model = PathModel(arrays.weighed_paths, rows, weighting, link)
        estimator = PathEstimator(arrays.plan, recipe, path_model, outcomes, bool(augment))
    elif weighting == "prevalence":
        unit_model, terms, paths, rows = pooled_model(arrays, model, link)
        estimator = PooledEstimator(arrays.plan, recipe, unit_model, outcomes, bool(augment))
    else:
        raise InputError("A pooled model is fitted to units, not to paths. Leave weighting= out.")
    with progress_bar(n_boot, "bootstrap", progress and se == "bootstrap") as advance:
        estimates = estimator.estimate(
            arrays.projection,
            arrays.weights,
            arrays.ds["status"].values == "widened",
            None if cluster is None else cluster[sample.order],
            se,
            Resampling(n_boot, seed, check_jobs(n_jobs), advance),
        )

    settings: record.Settings = {
        "model": model,
        "augment": bool(augment),
        "se": se,
        "weighting": weighting,
        "link": link,
        "level": level,
        "n_clusters": None if cluster is None else int(cluster.max()) + 1,
        "times": study.times,
        "treatment_kind": study.kind,
        "levels": study.levels,
        "relaxed": relaxation(arrays.ds),
        "n_units": int(arrays.ds["n_units"].sum() if pool is None else sample.complete.sum()),
        "pooled": pool is not None,
        "bootstrap": {"n_boot": n_boot, "seed": seed} if se == "bootstrap" else None,
    }
    names = labels(arrays.ds, "outcome")
    settings["notes"] = cautions(estimates, terms.names, paths, names, settings)
    settings["notes"] += scarce_events(arrays, outcomes, len(terms.names))
    for note in settings["notes"]:
        warn(note)
    return make_result(estimates, terms, rows, paths, names, settings)


def path_terms(arrays: Arrays, model: str, paths: list[str]) -> Terms:
    """Evaluate a model on some paths."""
    study = arrays.study
    # Covariates are offered only so that an error can say why they may not be used.
    names = [*study.names, *category_columns(arrays.ds, study)]
    covariates = pd.DataFrame(0.0, range(len(paths)), list(dict.fromkeys(names)))
    terms = build_terms(
        model, path_treatments(paths), study.kind, len(study.levels), "model", covariates
    )
    check_identified(terms, paths)
    return terms


def check_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs is a number of workers, or -1 for all cores, not {n_jobs!r}.")
    return n_jobs


@contextmanager
def progress_bar(total: int, name: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each number of steps finished."""
    if not shown:
        yield lambda done: None
        return
    from tqdm.auto import tqdm  # In a notebook this loads ipywidgets.

    with tqdm(total=total, desc=name, leave=False) as bar:
        yield bar.update


def checked_outcomes(arrays: Arrays, link: str, every_path: bool = False) -> Floats:
    """Return the outcomes, once every weighed unit is known to have ones that suit the link."""
    ds = arrays.ds
    if "outcomes" not in ds.variables or not ds["outcomes"].size:
        raise InputError(
            "The study has no outcomes. Name them in panel(outcome=...). Or add a DataFrame that "
            'is indexed by unit: ds.assign(outcomes=xr.DataArray(table, dims=["unit", "outcome"])).'
        )
    outcomes = read_outcomes(ds)
    sample = arrays.sample
    used = sample.complete
    if "path" in ds.dims and not every_path:
        used = np.zeros_like(used)
        chosen = np.isin(np.arange(len(sample.strata[-1])), arrays.weighed_paths)
        used[sample.members(sample.n_periods, chosen)] = True
    used = sample.unsort(used)
    arrays.refuse_units(
        used & np.isnan(outcomes).any(axis=1),
        "The weights count on outcomes that are missing",
        "Run weigh() again, so that those units are treated as lost.",
    )
    low, high = outcomes[used].min(axis=0), outcomes[used].max(axis=0)
    names = np.array(labels(ds, "outcome"))
    if (low == high).any():
        raise InputError(f"The outcome {listing(names[low == high])} does not vary. Leave it out.")
    outside = {"logit": (low < 0) | (high > 1), "log": low < 0}.get(link, np.zeros(len(low), bool))
    if outside.any():
        ranges = [
            f"{names[o]} runs from {low[o]:g} to {high[o]:g}" for o in np.flatnonzero(outside)
        ]
        raise InputError(
            f"link={link!r} needs outcomes {'from 0 to 1' if link == 'logit' else 'of 0 or more'}, "
            f'but {listing(ranges)}. Recode it, or use link="identity".'
        )
    return outcomes


def _recipe(arrays: Arrays, constraints: Constraints | None, se: str) -> Recipe:
    settings: record.Settings = arrays.settings["weigh"]
    if constraints is not None and not settings["constraints"]:
        raise InputError("These weights were found without constraints=. Give them to weigh() too.")
    route = Route()  # Only the bootstrap solves again.
    if se == "bootstrap":
        remedy = "To bootstrap them, pass the same function again: msm(..., constraints=...)."
        route = route_of(settings, constraints, remedy)
    delta = values_of(arrays.ds, "delta", arrays.dim, "feature")
    return Recipe(delta, settings["scale"], settings["infeasible"], route)
