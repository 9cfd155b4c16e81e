"""Studies of the flexible outcome model, and of the check for a bend. Each returns its cells."""

from dataclasses import replace
from functools import partial

import pandas as pd

from bao_xr import comparators, datasets
from tests.validation.worlds import noisy_study3

DESIGNS = [
    datasets.study1(),
    datasets.study2(),
    datasets.study3(),
    *map(datasets.nonlinear, ["warped", "counts", "kinked"]),
]


def flexible_msm(study, model):
    return study.bao.msm(model, augment="flexible")


def default_msm(study, model):
    """Count as a warning only that of the check."""
    result = study.bao.msm(model)
    return result.tidy().assign(warned=any("not linear" in note for note in result.notes))


def auto_msm(study, model, augment=False):
    return study.bao.orthogonalize("auto").bao.msm(model, augment=augment, check=False)


def by_method(study, model, method, se):
    return study.bao.compare(model, {"method": method}, se=se)


def _each(run, designs, sizes, **estimators):
    return pd.concat(
        run(d, sizes, {name: partial(fit, model=d.model) for name, fit in estimators.items()})
        for d in designs
    )


def _fewer(run):
    return replace(run, replicates=max(run.replicates // 4, 2))


def flexible(run):
    larger = _each(run, [*DESIGNS, noisy_study3()], 1000, flexible=flexible_msm)
    return pd.concat([larger, _each(run, DESIGNS, 250, flexible=flexible_msm)])


def check(run):
    few = replace(run, replicates=max(run.replicates // 20, 2))
    large = _each(few, DESIGNS[:1], 100_000, default=default_msm)
    return pd.concat([_each(run, DESIGNS, 1000, default=default_msm), large])


def learners(run):
    """The g-formula's errors would need a bootstrap, so it has none."""
    return _each(
        _fewer(run),
        DESIGNS,
        1000,
        gformula_flexible=partial(
            by_method, method=comparators.GFormula(learner="flexible"), se="none"
        ),
        ltmle_flexible=partial(by_method, method=comparators.LTMLE(learner="flexible"), se="usual"),
        ltmle=partial(by_method, method="ltmle", se="usual"),
    )


def auto(run):
    return _each(_fewer(run), DESIGNS, 1000, auto=auto_msm)


TABLES = {table.__name__: table for table in (flexible, check, learners, auto)}
