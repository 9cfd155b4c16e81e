"""Run estimators on repeated samples from a design, and score them against its truth."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr._arrays import Floats
from bao_xr._progress import progress_bar
from bao_xr.comparators.compare import compare, resolve_methods
from bao_xr.comparators.method import Method
from bao_xr.core.inference.parallel import run_replicates
from bao_xr.datasets.design import Design
from bao_xr.errors import BaoError, BaoWarning, InputError, as_list, check_jobs, check_whole, warn
from bao_xr.results.comparison import Comparison
from bao_xr.results.msm import MSMResult
from bao_xr.steps.msm.step import msm

Estimator = Callable[[xr.Dataset], MSMResult | Comparison | pd.DataFrame]
_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
_Key = tuple[str, str]
_Answer = tuple[dict[_Key, Floats], bool] | str


def simulate(
    design: Design,
    sizes: int | Sequence[int],
    n_replicates: int = 1000,
    estimators: Sequence[str] | Mapping[str, Estimator | Method | str] = ("bao",),
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a simulation study.

    Parameters
    ----------
    design
        What to sample from, such as ``study1()``.
    sizes
        The numbers of units.
    n_replicates
        The number of samples of each size. All estimators see the same samples.
    estimators
        Methods as :func:`bao_xr.compare` takes them, each fitting the design's model. A mapping may
        also hold functions from a study to a result, or to a table like its ``tidy()``.
    seed, n_jobs, progress
        The results depend on the seed, and not on joblib's number of workers.

    Returns
    -------
    pandas.DataFrame
        A row for each size, estimator, outcome and term, and for each ``mean[path]`` that the
        design knows. It has the ``truth``; ``bias``, ``rmse`` and ``coverage``, each with its Monte
        Carlo standard error (``_mcse``); the estimates' ``sd``; the ``mean_se`` and the intervals'
        mean ``length``; the share of results that ``warned``; and ``n_done``, the number of
        samples that gave an estimate. A missing interval counts as one that does not cover.

    Examples
    --------
    >>> from bao_xr.datasets import simulate, study1
    >>> table = simulate(study1(), 500, n_replicates=20, progress=False)
    >>> table[["term", "truth", "n_done"]].round(2)
            term   truth  n_done
    0  Intercept  308.30      20
    1         z1    4.57      20
    2         z2  -10.00      20
    """
    if not isinstance(design, Design):
        raise InputError(f"design must be a Design, such as study1(), not {design!r}.")
    chosen = _functions(estimators, design.model)
    every = [check_whole("Each of sizes", n, 1) for n in as_list(sizes)]
    n_replicates, seed = check_whole("n_replicates", n_replicates, 2), check_whole("seed", seed, 0)

    rows, failures = [], []
    with progress_bar(n_replicates * len(every), design.name, progress) as advance:
        for n in every:
            task = _Replicate(design, n, list(chosen.values()), seed)
            results = run_replicates(task, n_replicates, check_jobs(n_jobs), advance)
            for name, answers in zip(chosen, zip(*results, strict=True), strict=True):
                errors = [answer for answer in answers if isinstance(answer, str)]
                if errors:
                    failures.append(f"{name} failed on {len(errors)} samples of {n:,}: {errors[0]}")
                labels = {"design": design.name, "n": n, "estimator": name}
                rows += [labels | row for row in _scores(design, answers)]
    if not rows:
        raise InputError("\n".join(failures) or "No estimate has a term that the design knows.")
    if failures:
        warn("\n".join(failures))
    return pd.DataFrame(rows)


def _functions(estimators: Any, model: str) -> dict[str, Estimator]:
    given = dict(estimators) if isinstance(estimators, Mapping) else estimators
    own = {k: v for k, v in given.items() if callable(v)} if isinstance(given, dict) else {}
    rest = {k: v for k, v in given.items() if k not in own} if own else given
    methods = resolve_methods(rest) if rest or not own else {}
    for name, method in methods.items():
        own[name] = (
            partial(msm, model=model) if method is None else partial(_compared, model, method)
        )
    return {name: own[name] for name in as_list(given)}


def _compared(model: str, method: Method, study: xr.Dataset) -> Comparison:
    return compare(study, model, {"method": method}, progress=False)


@dataclass(frozen=True)
class _Replicate:
    design: Design
    n: int
    estimators: list[Estimator]
    seed: int

    def __call__(self, index: int) -> list[_Answer]:
        study = self.design.draw(self.n, np.random.default_rng([self.seed, self.n, index]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BaoWarning)
            return [self._answer(estimator, study) for estimator in self.estimators]

    def _answer(self, estimator: Estimator, study: xr.Dataset) -> _Answer:
        try:
            result = estimator(study)
        except BaoError as error:
            return str(error)
        if isinstance(result, pd.DataFrame):
            return _by_key(result, result["term"]), False
        table = result.tidy()
        found = _by_key(table, table["term"])
        if isinstance(result, Comparison):
            status = table["status"].iloc[0]
            return status if table["estimate"].isna().all() else (found, status != "ok")
        if self.design.means:
            means = result.means
            found |= _by_key(means, "mean[" + means["path"] + "]")
        return found, bool(result.notes)


def _by_key(table: pd.DataFrame, terms: pd.Series) -> dict[_Key, Floats]:
    if pd.MultiIndex.from_arrays([table["outcome"], terms]).has_duplicates:
        raise InputError("An estimator gave one term twice. Give each method an entry of its own.")
    values = table.reindex(columns=_COLUMNS).to_numpy(float)
    return dict(zip(zip(table["outcome"], terms, strict=True), values, strict=True))


def _scores(design: Design, answers: Sequence[_Answer]) -> list[dict[str, object]]:
    done = [answer for answer in answers if not isinstance(answer, str)]
    truths: dict[object, float] = dict(design.truth.items())
    for key, value in (design.means or {}).items():
        truths[f"mean[{key}]" if isinstance(key, str) else (key[0], f"mean[{key[1]}]")] = value
    rows = []
    seen = list(dict.fromkeys(key for found, _ in done for key in found))
    for wanted, truth in truths.items():
        for key in (key for key in seen if wanted in (key, key[1])):
            some = [(f[key], w) for f, w in done if key in f and np.isfinite(f[key][0])]
            if len(some) > 1:
                scores = _score(np.array([values for values, _ in some]), truth)
                warned = float(np.mean([warning for _, warning in some]))
                labels = {"outcome": key[0], "term": key[1], "truth": truth}
                rows.append(labels | scores | {"warned": warned, "n_done": len(some)})
    return rows


def _score(draws: Floats, truth: float) -> dict[str, object]:
    estimate, std_error, low, high = draws.T
    error, root = estimate - truth, np.sqrt(len(draws))
    rmse = np.sqrt(np.mean(error**2))
    coverage = np.mean((low <= truth) & (truth <= high)) if np.isfinite(low).any() else np.nan
    return {
        "bias": error.mean(),
        "rmse": rmse,
        "coverage": coverage,
        "length": pd.Series(high - low).mean(),
        "sd": error.std(ddof=1),
        "mean_se": pd.Series(std_error).mean(),
        "bias_mcse": error.std(ddof=1) / root,
        "rmse_mcse": np.std(error**2, ddof=1) / (2 * rmse * root) if rmse else 0.0,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) / root,
    }
