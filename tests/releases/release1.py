"""A program written against release 1, and the record of what that release made of it.

``release1.json`` came from running this file with release 1 installed. Neither changes again.
All data but the wage panel are simulated.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np

import bao_xr
from bao_xr import comparators, datasets
from bao_xr.widget.explorer import Explorer

RECORD = Path(__file__).with_suffix(".json")
RESAMPLED = {"se": "bootstrap", "n_boot": 8, "seed": 3, "progress": False}


def _parameters(thing):
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return []
    given = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in given]


def surface():
    """Map each public name to its parameters."""
    study = datasets.study1().sample(20)
    owners = {"ds.bao": type(study.bao), "df.bao": type(study.outcomes.to_pandas().bao)}
    found = {}
    for module in (bao_xr, comparators, datasets):
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = module is not bao_xr or not inspect.isclass(thing) or name == "Plots"
            found[label] = _parameters(thing) if built_by_users else []
            if inspect.isclass(thing) and not issubclass(thing, Exception):
                owners[label] = thing
    for label, owner in owners.items():
        for name in (name for name in dir(owner) if name[0] != "_"):
            member = getattr(owner, name)
            found[f"{label}.{name}"] = _parameters(getattr(member, "__func__", member))
    found["Explorer"] = _parameters(Explorer.__init__)
    for name in ("delta", "features", "path", "view", "dataset", "code"):
        found[f"Explorer.{name}"] = _parameters(getattr(Explorer, name))
    return found


def _wages(**more):
    table = datasets.load_wages().assign(
        size=lambda t: 1 + t.nr % 3, town=lambda t: t.nr % 40, high=lambda t: t.lwage > 1.85
    )
    roles = {"outcome": "lwage", "lagged": ["lwage", "married"], "baseline": ["educ", "black"]}
    return table.bao.panel(
        unit="nr", time="year", times=[1985, 1986, 1987], treatment="union", **roles | more
    )


def objects():
    """Yield what each step, design and kind of error gives, by name."""
    wages, lost = _wages(), datasets.study2(dropout=0.2).sample(700, seed=2)
    survey = _wages(sample_weight="size", cluster="town")
    both = _wages(outcome=["lwage", "hours"])
    logistic = wages.bao.orthogonalize("linear + I(lwage**2)", lags=1, binary="logistic")
    modified = datasets.feedback(3, modifier="baseline", dropout=0.2).sample(600, seed=1)
    levels = datasets.feedback(2, treatment_kind="categorical").sample(700, seed=1)
    doses = datasets.feedback(3, treatment_kind="continuous").sample(400, seed=1)
    fits = {
        "paths": both.bao.orthogonalize().bao.weigh(0.001),
        "survey": survey.bao.weigh({"educ": 0.05}, scale="path", infeasible="widen"),
        "logistic": logistic.bao.weigh(0.01),
        "tuned": lost.bao.orthogonalize(strata="last").bao.weigh("tune", n_resamples=20),
        "chosen": lost.bao.weigh(paths=["always", "never", "010", "101", "100"]),
        "levels": levels.bao.weigh(),
        "pooled": survey.bao.weigh(0.01, pool="cumulative"),
        "additive": both.bao.weigh(pool="additive"),
        "modified": modified.bao.weigh(pool="cumulative * female"),
        "doses": doses.bao.weigh(pool="cumulative"),
    }
    errors = {"analytic": {}, "sandwich": {"se": "sandwich"}, "bootstrap": RESAMPLED}
    for name, fit in fits.items():
        yield f"{name} fit", fit.bao.balance(extra="quadratic")
        yield f"{name} summary", fit.bao.summary().to_frame().reset_index()
        yield f"{name} frame", fit.bao.to_frame().reset_index()
        for se, options in errors.items():
            for augment in (False, True):
                result = fit.bao.msm(augment=augment, **options)
                yield f"{name} {se} augment={augment}", result.tidy()
                yield f"{name} {se} augment={augment} covariance", result.means_covariance

    result = fits["survey"].bao.msm("z1 + switches", weighting="equal", level=0.9)
    yield "saved", result.to_dataset()
    yield "means", result.means
    yield "fitted", result.fitted
    yield "ratio", result.contrast("always", "never", scale="ratio", source="model")
    yield "robust", fits["tuned"].bao.msm("cumulative", weighting="robust").tidy()
    yield "at", fits["modified"].bao.msm().contrast("always", "never", at={"female": 1})
    yield "dose", fits["doses"].bao.msm().contrast([1, 1, 0.5], 0)
    binary = _wages(outcome="high")
    for name, options in {"paths": {"paths": ["000", "111"]}, "pool": {"pool": "always"}}.items():
        result = binary.bao.weigh(**options).bao.msm("always", link="logit")
        yield f"odds by {name}", result.tidy(exponentiate=True)
    yield "entropy", lost.bao.weigh(0.05, objective="entropy").bao.msm().tidy()
    yield "capped", lost.bao.weigh(constraints=lambda w: [w <= 4]).bao.msm().tidy()
    comparison = lost.bao.compare("cumulative", n_boot=4, progress=False)
    yield "comparison", comparison.tidy().drop(columns="status")
    yield "given", lost.bao.balance(weights=comparison.weights["ipw"])
    yield "simulated", datasets.simulate(datasets.study1(), 400, 3, progress=False)


def _digest(values):
    """Reduce an array to its first few values and two sums."""
    flat = np.asarray(values).ravel()
    if flat.dtype.kind not in "fiub":
        return [str(value) if value is not None else "nan" for value in flat[:3]]
    seen = np.nan_to_num(flat.astype(float), nan=-1.0, posinf=-2.0)
    sums = np.abs(seen).mean(), np.mean(seen * np.sin(np.arange(len(seen))))
    return [float(f"{value:.9g}") for value in (*seen[:2], *sums)]


def numbers():
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bao_xr.BaoWarning)
        for name, thing in objects():
            if hasattr(thing, "variables"):
                parts = {f"{k}{v.dims}": v.values for k, v in thing.variables.items()}
            else:
                parts = {"all": thing} if name.endswith("covariance") else dict(thing.items())
            found[name] = {label: _digest(values) for label, values in parts.items()}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (surface() | numbers()).items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
