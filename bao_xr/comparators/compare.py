"""The ``compare`` step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import pandas as pd
import xarray as xr

from bao_xr.comparators.fitter import Fitter
from bao_xr.comparators.gformula import GFormula
from bao_xr.comparators.ipw import IPW
from bao_xr.comparators.ltmle import LTMLE
from bao_xr.comparators.method import Method
from bao_xr.comparators.residual_balancing import ResidualBalancing
from bao_xr.comparators.stacking import ensemble
from bao_xr.comparators.unadjusted import Unadjusted
from bao_xr.errors import (
    InputError,
    as_list,
    check_choice,
    raise_all,
    suggestion,
    warn,
)
from bao_xr.results.comparison import Comparison
from bao_xr.steps.msm.options import FitOptions
from bao_xr.steps.msm.step import LinkName, Weighting
from bao_xr.study.record import Record

Methods = Sequence[str] | Mapping[str, str | Method]
_NAMED: dict[str, Callable[[], Method | None]] = {
    "bao": lambda: None,
    "unadjusted": Unadjusted,
    "ipw": IPW,
    "ipw_stabilized": lambda: IPW(stabilized=True),
    "ipw_truncated": lambda: IPW(stabilized=True, truncate=0.95),
    "ipw_ensemble": lambda: IPW(stabilized=True, classifier=ensemble()),
    "gformula_pooled": GFormula,
    "gformula_stratified": lambda: GFormula(stratified=True),
    "ltmle": LTMLE,
    "residual_balancing": ResidualBalancing,
}
DEFAULT_METHODS = tuple(name for name in _NAMED if name != "ipw_ensemble")


def compare(
    ds: xr.Dataset,
    model: str | None = None,
    methods: Methods = DEFAULT_METHODS,
    *,
    se: Literal["usual", "bootstrap", "none"] = "usual",
    weighting: Weighting = "prevalence",
    link: LinkName = "identity",
    level: float = 0.95,
    n_boot: int = 200,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Fit one marginal structural model by BAO and by the usual estimators.

    All methods use the study's features, paths, sample weights and clusters. A method that fails
    gets a status and no estimates, and the others go on. The treatment must be binary.

    Parameters
    ----------
    ds
        A study. BAO uses its weights, or the default ones if it has none.
    model, weighting, link, level, n_boot, seed, n_jobs, progress
        As in :func:`msm`, but without modifiers. Under ``"prevalence"``, a weighting method's
        paths count by their total weight, which is least squares on the units.
    methods
        Any of ``"bao"``, ``"unadjusted"``, ``"ipw"``, ``"ipw_stabilized"``, ``"ipw_truncated"``,
        ``"gformula_pooled"``, ``"gformula_stratified"``, ``"ltmle"`` and
        ``"residual_balancing"``, which are the default; ``"ipw_ensemble"``; or a mapping from your
        own names to these, or to objects from :mod:`bao_xr.comparators`.
    se
        ``"usual"`` is analytic for BAO, the sandwich for IPW and the unadjusted means, the
        influence curve for LTMLE, and the bootstrap for the rest.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> study = bao_xr.datasets.study1().sample(1000, seed=1)
    >>> table = study.bao.compare("additive", ["bao", "ipw", "ltmle"]).tidy()
    >>> table.query("term == 'z2'").set_index("method").se_kind.to_dict()
    {'bao': 'analytic', 'ipw': 'sandwich', 'ltmle': 'influence curve'}
    """
    check_choice("se", se, ("usual", "bootstrap", "none"))
    options = FitOptions(se, weighting, link, level, n_boot, seed, n_jobs, progress).checked()
    chosen = resolve_methods(methods)
    fitter = Fitter(Record.read(ds), model, options)
    tables, weights = zip(
        *(fitter.rows(name, method) for name, method in chosen.items()), strict=True
    )
    if len(parts := fitter.by_gaps()) > 1:
        warn(
            "The outcomes have different gaps, so each is estimated from its own units. The "
            "comparison's weights are for the units that have them all."
        )
        tables = tuple(part.rows(*each)[0] for each in chosen.items() for part in parts)

    table = pd.concat(tables, ignore_index=True)
    flawed = table[table["status"] != "ok"].drop_duplicates("method")
    if len(flawed):
        warn("\n".join(f"{row.method}: {row.status}" for row in flawed.itertuples()))
    columns = {name: own for name, own in zip(chosen, weights, strict=True) if own is not None}
    weighted = pd.DataFrame(columns, fitter.record.ds.get_index("unit"))
    return Comparison(table, weighted, fitter.model, link, options.level)


def resolve_methods(methods: Methods) -> dict[str, Method | None]:
    """Return each method by name. None stands for BAO."""
    names = as_list(methods)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError('methods= is a list of names, or a mapping such as {"mine": IPW(...)}.')
    given = dict(methods) if isinstance(methods, Mapping) else dict(zip(names, names, strict=True))
    raise_all(
        [
            f"{method!r} is not a method. {suggestion(method, _NAMED)}"
            for method in given.values()
            if not isinstance(method, Method) and not (isinstance(method, str) and method in _NAMED)
        ]
    )
    return {name: m if isinstance(m, Method) else _NAMED[m]() for name, m in given.items()}
