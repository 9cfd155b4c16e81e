"""Run estimators on repeated samples from a design, and score them against its truth."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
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
from bao_xr.results.curves import Curves
from bao_xr.results.msm import MSMResult
from bao_xr.steps.curves.step import curves
from bao_xr.steps.follow import follow
from bao_xr.steps.msm.step import msm
from bao_xr.study.times import time_labels

Estimator = Callable[[xr.Dataset], MSMResult | Curves | Comparison | pd.DataFrame]
_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high"]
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
        Methods as :func:`bao_xr.compare` takes them, each fitting the design's model or following
        its strategies. A mapping may also hold functions from a study to a result, or to a table
        like its ``tidy()``, which may have a column ``warned``.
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
        By strategy, a term is such as ``never@6``, and ``band_coverage`` is the share of samples
        whose band held the whole of that term's curve, as far as it was estimated.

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
    chosen = _functions(estimators)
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


@dataclass(frozen=True)
class _Draw:
    """One sample. The named methods share its fit."""

    design: Design
    study: xr.Dataset

    @cached_property
    def followed(self) -> xr.Dataset:
        return follow(self.study, self.design.strategies or {})


_Run = Callable[[_Draw], MSMResult | Curves | Comparison | pd.DataFrame]


def _functions(estimators: Any) -> dict[str, _Run]:
    given = dict(estimators) if isinstance(estimators, Mapping) else estimators
    own = {k: v for k, v in given.items() if callable(v)} if isinstance(given, dict) else {}
    rest = {k: v for k, v in given.items() if k not in own} if own else given
    methods = resolve_methods(rest) if rest or not own else {}
    return {
        name: partial(_by_function, own[name])
        if name in own
        else partial(_by_method, name, methods[name])
        for name in as_list(given)
    }


def _by_function(estimator: Estimator, draw: _Draw) -> Any:
    return estimator(draw.study)


def _by_method(name: str, method: Method | None, draw: _Draw) -> MSMResult | Curves | Comparison:
    if draw.design.strategies is not None:
        if method is None:
            return curves(draw.followed, progress=False)
        return compare(draw.followed, methods={name: method}, progress=False)
    if method is None:
        return msm(draw.study, draw.design.model)
    return compare(draw.study, draw.design.model, {name: method}, progress=False)


@dataclass(frozen=True)
class _Replicate:
    design: Design
    n: int
    estimators: list[_Run]
    seed: int

    def __call__(self, index: int) -> list[_Answer]:
        study = self.design.draw(self.n, np.random.default_rng([self.seed, self.n, index]))
        draw = _Draw(self.design, study)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BaoWarning)
            return [self._answer(estimator, draw) for estimator in self.estimators]

    def _answer(self, estimator: _Run, draw: _Draw) -> _Answer:
        try:
            result = estimator(draw)
        except BaoError as error:
            return str(error)
        if isinstance(result, pd.DataFrame):
            return _by_key(result, _terms(result)), bool(np.any(result.get("warned", False)))
        table = result.tidy()
        found = _by_key(table, _terms(table))
        if "status" in table and table["estimate"].isna().all():
            return table["status"].iloc[0]
        if self.design.means and isinstance(result, MSMResult):
            means = result.means
            found |= _by_key(means, "mean[" + means["path"] + "]")
        return found, bool(result.notes)


def _terms(table: pd.DataFrame) -> pd.Series:
    if "term" in table:
        return table["term"]
    return table["strategy"] + [f"@{time}" for time in time_labels(table["time"])]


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
    known = {key: v for wanted, v in truths.items() for key in seen if wanted in (key, key[1])}
    bands = {} if design.strategies is None else _band_scores(known, [f for f, _ in done])
    for key, truth in known.items():
        some = [(f[key], w) for f, w in done if key in f and np.isfinite(f[key][0])]
        if len(some) > 1:
            scores = _score(np.array([values for values, _ in some]), truth)
            warned = float(np.mean([warning for _, warning in some]))
            labels = {"outcome": key[0], "term": key[1], "truth": truth}
            rows.append(
                labels | scores | bands.get(key, {}) | {"warned": warned, "n_done": len(some)}
            )
    return rows


def _band_scores(
    truths: dict[_Key, float], answers: list[dict[_Key, Floats]]
) -> dict[_Key, dict[str, object]]:
    """Give each term the share of samples in which its curve's band held at every time."""
    by_curve: dict[_Key, list[_Key]] = {}
    for outcome, term in truths:
        by_curve.setdefault((outcome, term.rpartition("@")[0]), []).append((outcome, term))
    scores, blank = dict[_Key, dict[str, object]](), np.full(len(_COLUMNS), np.nan)
    for keys in by_curve.values():
        estimate, *_, low, high = np.array([[f.get(k, blank) for k in keys] for f in answers]).T
        truth, lacking = np.array([[truths[key]] for key in keys]), ~np.isfinite(estimate)
        held = (lacking | ((low <= truth) & (truth <= high))).all(axis=0)[~lacking.all(axis=0)]
        share = held.mean() if len(held) and np.isfinite(low).any() else np.nan
        error = np.sqrt(share * (1 - share) / max(len(held), 1))
        scores |= {key: {"band_coverage": share, "band_coverage_mcse": error} for key in keys}
    return scores


def _score(draws: Floats, truth: float) -> dict[str, object]:
    estimate, std_error, low, high = draws.T[:4]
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
