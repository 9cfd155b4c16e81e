"""Build each period's features from its covariates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from bao_xr._arrays import Floats, Ints
from bao_xr.errors import InputError, listing, raise_all
from bao_xr.formulas.language import MAX_COLUMNS, evaluate, parse, variables_of
from bao_xr.study.schema import Study
from bao_xr.study.times import find_period

FeatureSpec = str | Mapping[Any, str]
_NAMED = re.compile(r"\s*(linear|quadratic)\s*(?:\+(.+))?", re.DOTALL)


@dataclass(frozen=True)
class Features:
    """Features of every period, side by side.

    Attributes
    ----------
    values
        Units by features; NaN in periods that a unit did not reach.
    sources
        The covariates behind each feature.
    """

    values: Floats
    labels: list[str]
    period: Ints
    sources: list[list[str]]


@dataclass
class _Block:
    """One period's features, among the units that reached it."""

    names: list[str] = field(default_factory=list)
    sources: list[list[str]] = field(default_factory=list)
    columns: list[Floats] = field(default_factory=list)

    def add(self, name: str, sources: list[str], column: Floats) -> None:
        self.names.append(name)
        self.sources.append(sources)
        self.columns.append(column)

    def extend(self, other: "_Block") -> None:
        for name, sources, column in zip(other.names, other.sources, other.columns, strict=True):
            if name not in self.names:
                self.add(name, sources, column)


def by_period(spec: FeatureSpec, study: Study, argument: str) -> list[str]:
    """Spell out a specification for each period. Periods that a mapping omits are linear."""
    times = study.periods
    specs = [spec] * len(times)
    if isinstance(spec, Mapping):
        given = {find_period(times, key, f"{argument}="): value for key, value in spec.items()}
        specs = [given.get(t, "linear") for t in range(len(times))]
    texts = [each for each in specs if isinstance(each, str)]
    if len(texts) < len(specs):
        raise InputError(
            f'{argument}= must be "linear", "quadratic", a formula such as "linear + I(age**2)", '
            f"or a mapping from period to one of these, not {spec!r}."
        )
    return texts


def category_columns(study: Study) -> dict[str, list[str]]:
    """Map each categorical covariate to its indicators, as far as the Dataset still has them."""
    groups = {}
    for name, levels in study.panel.categories.items():
        columns = [f"{name}[{level}]" for level in levels]
        columns.append(study.panel.missing_indicators.get(name, ""))
        groups[name] = [column for column in columns if column in study.names]
    return {name: columns for name, columns in groups.items() if columns}


def build_features(study: Study, specs: list[str], argument: str) -> Features:
    """Evaluate a specification for each period."""
    groups = category_columns(study)
    if set(specs) == {"linear"}:
        return _linear(study)
    blocks: list[_Block] = []
    usable: dict[str, bool] = {}
    for period, spec in enumerate(specs):
        room = MAX_COLUMNS - sum(len(block.names) for block in blocks)
        base, formula = named.groups() if (named := _NAMED.fullmatch(spec)) else (None, spec)
        block = _polynomial(study, period, base == "quadratic", groups, room) if base else _Block()
        if formula is not None:
            block.extend(_formula(study, period, formula, argument, usable))
        blocks.append(block)
        _check_count(sum(len(block.names) for block in blocks))
    never = [term for term, used in usable.items() if not used]
    if never:
        raise InputError(
            f"{argument}= has {listing(never)}, but no period that it applies to measures what "
            "that needs. Leave it out, or give it to a period that does."
        )

    names = [(name, t) for t, block in enumerate(blocks) for name in block.names]
    if not names:
        raise InputError(f"{argument}= gives no features. Name at least one covariate.")
    values = np.full((len(study.reach), len(names)), np.nan)
    for j, column in enumerate(column for block in blocks for column in block.columns):
        values[study.reach > names[j][1], j] = column
    return _labelled(study, values, names, [each for block in blocks for each in block.sources])


def left_out(study: Study, features: Features) -> list[str]:
    """Label the measured covariates that no feature of their period draws on."""
    whole = {c: name for name, columns in category_columns(study).items() for c in columns}
    indicators = study.panel.missing_indicators
    whole |= {indicator: name for name, indicator in indicators.items()}
    used = {
        (period, whole.get(name, name))
        for period, sources in zip(features.period.tolist(), features.sources, strict=True)
        for name in sources
    }
    measured = dict.fromkeys(
        (period, whole.get(study.names[c], study.names[c]))
        for period, c in np.argwhere(study.measured).tolist()
    )
    return [f"{name}@{study.times[t]}" for t, name in measured if (t, name) not in used]


def _labelled(
    study: Study, values: Floats, names: list[tuple[str, int]], sources: list[list[str]]
) -> Features:
    labels = pd.Index([f"{name}@{study.times[t]}" for name, t in names])
    twice = labels[labels.duplicated()]
    raise_all([f"Two features would be labelled {label!r}. Rename a covariate." for label in twice])
    return Features(values, labels.tolist(), np.array([t for _, t in names]), sources)


def _check_count(n_features: int) -> None:
    if n_features > MAX_COLUMNS:
        raise InputError(
            f"That makes at least {n_features:,} features, and the limit is {MAX_COLUMNS:,}. Use "
            "fewer covariates, or a formula that names only the terms that matter."
        )


def _linear(study: Study) -> Features:
    period, covariate = np.nonzero(study.measured)
    _check_count(len(period))
    flat = study.covariates.reshape(len(study.reach), -1)
    values = flat.copy() if study.measured.all() else flat.compress(study.measured.ravel(), axis=1)
    early = np.flatnonzero(study.reach < len(study.times))
    values[early] = np.where(period < study.reach[early, None], values[early], np.nan)
    names = [(study.names[c], t) for t, c in zip(period.tolist(), covariate, strict=True)]
    return _labelled(study, values, names, [[name] for name, _ in names])


def _polynomial(
    study: Study, period: int, quadratic: bool, groups: dict[str, list[str]], room: int
) -> _Block:
    reached = study.reach > period
    block = _Block()
    for c in np.flatnonzero(study.measured[period]):
        block.add(study.names[c], [study.names[c]], study.covariates[reached, period, c])
    if not quadratic:
        return block

    mass = None if study.sample_weight is None else study.sample_weight[reached]
    group_of = {column: name for name, columns in groups.items() for column in columns}
    factors, two_valued = {}, set()
    for name, x in zip(block.names, block.columns, strict=True):
        if ((x == x.min()) | (x == x.max())).all():
            two_valued.add(name)
        if np.ptp(x) > 1e-11 * np.abs(x).max():
            # Centred, a square measures spread; raw, it would mostly repeat the covariate.
            factors[name] = x if np.isin(x, (0, 1)).all() else x - np.average(x, weights=mass)
    pairs = [
        (a, b)
        for a, b in combinations_with_replacement(factors, 2)
        if not (a in two_valued and group_of.get(a, a) == group_of.get(b, b))
    ]
    _check_count(MAX_COLUMNS - room + len(block.names) + len(pairs))
    for a, b in pairs:
        block.add(f"{a}^2" if a == b else f"{a}:{b}", sorted({a, b}), factors[a] * factors[b])
    return block


def covariate_frame(study: Study, period: int) -> pd.DataFrame:
    """Tabulate a period's covariates and the baseline ones, with categories put back together."""
    reached = study.reach > period
    when = np.where(study.baseline, 0, period)
    frame = {name: study.covariates[reached, when[c], c] for c, name in enumerate(study.names)}
    categories = {}
    for name, columns in category_columns(study).items():
        codes = np.nan_to_num([frame[column] for column in columns]).T @ np.arange(
            1, len(columns) + 1
        )
        levels = [column[len(name) + 1 : -1] for column in columns]
        first = study.panel.categories[name][0]
        levels.insert(0, "(other)" if first in levels else first)
        categories[name] = pd.Categorical.from_codes(codes.astype(int), pd.Index(levels))
    return pd.DataFrame({**frame, **categories})


def _formula(
    study: Study, period: int, formula: str, argument: str, usable: dict[str, bool]
) -> _Block:
    """Evaluate the terms that draw on this period, and on nothing else but the baseline."""
    frame, groups = covariate_frame(study, period), category_columns(study)
    now = {name for name, seen in zip(study.names, study.measured[period], strict=True) if seen}
    fixed = {name for name, first in zip(study.names, study.baseline, strict=True) if first}
    for known in (now, fixed):
        known |= {name for name, columns in groups.items() if columns[0] in known}
    terms = []
    for term in parse(formula, frame, argument):
        names = variables_of(term)
        fits = not names or (bool(names & now) and names <= now | fixed)
        usable[str(term)] = usable.get(str(term), False) or fits
        terms += [term] if fits else []

    block = _Block()
    if not any(map(variables_of, terms)):
        return block
    values, labels, spec = evaluate(terms, frame)
    for term, places in spec.term_indices.items():
        names = variables_of(term)
        for j in places if names else []:
            own = [c for name in names for c in groups.get(name, []) if c in labels[j]]
            block.add(labels[j], sorted({*names, *own}), values[:, j])
    # A filled-in median is only sound beside its indicator.
    used = {name for sources in block.sources for name in sources}
    indicators = study.panel.missing_indicators
    for name, indicator in indicators.items():
        if name in used and indicator in now and indicator not in block.names:
            block.add(indicator, [indicator], frame[indicator].to_numpy())
    return block
