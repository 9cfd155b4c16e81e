"""Parse and evaluate formulaic formulas, within a vocabulary and a size limit.

A formula travels in a saved Dataset, so it must not be able to run arbitrary code.
"""

import ast
import math
import re
import warnings
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Term

from bao_xr._arrays import Floats
from bao_xr.errors import InputError, listing, raise_all, suggestion

#: The most features in a study, and the most terms in a model.
MAX_COLUMNS = 2000

_BASES = ("poly", "bs", "cr", "cc")
_FUNCTIONS = (*_BASES, "I", "C", "center", "scale", "log", "log2", "log10", "exp", "abs")
_NUMPY = (
    *("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "square", "power", "sign", "floor"),
    *("ceil", "sin", "cos", "tanh", "arcsinh", "minimum", "maximum", "clip", "where"),
)
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple),
    *(ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def parse(formula: str, data: pd.DataFrame, argument: str) -> list[Term]:
    """Return a formula's terms, once it is known to be safe, small, and about these columns."""
    try:
        tree = DefaultFormulaParser().get_ast(formula)
        size = _most_columns(tree, data, argument)
        if size > MAX_COLUMNS:
            raise InputError(
                f"{argument}={formula[:200]!r} could expand to over {MAX_COLUMNS:,} columns, "
                "which is the limit. Use fewer or lower interactions."
            )
        return list(cast(SimpleFormula, Formula(formula)))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, RecursionError, ValueError, TypeError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise InputError(
            f"{argument}={formula[:200]!r} is not a valid formula: {cause} Put names that hold "
            "spaces or symbols in backticks."
        ) from error


def variables_of(term: Term) -> set[str]:
    """Return the columns that a term reads."""
    names: set[str] = set()
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            names |= _inspect(factor.expr)[0]
    return names


def functions_of(term: Term) -> set[str]:
    """Return the functions that a term calls."""
    calls = (_inspect(f.expr)[1] for f in term.factors if f.eval_method.value == "python")
    return set().union(*calls)


def evaluate(
    model: list[Term] | ModelSpec, data: pd.DataFrame, state: dict[str, Any] | None = None
) -> tuple[Floats, list[str], Any]:
    """Return the model's matrix, its column names, and a spec that repeats it on other rows.

    ``state`` holds what transforms have already learnt, such as a spline's knots.
    """
    source = model
    if not isinstance(source, ModelSpec):
        source = ModelSpec(SimpleFormula(source), transform_state=state or {})
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("error", module="formulaic", message=".*categories outside")
            matrix = source.get_model_matrix(data, context={}, na_action="ignore")
        values = np.asarray(matrix, dtype=float)
    except (FormulaicError, ValueError, TypeError, Warning) as error:
        raise InputError(f"The formula could not be evaluated: {error}") from error
    names = [str(name).replace("[T.", "[") for name in matrix.columns]
    bad = [name for name, ok in zip(names, np.isfinite(values).all(axis=0), strict=True) if not ok]
    if bad:
        raise InputError(
            f"{listing(bad)} is infinite or undefined for some rows, as log(0) is. Shift the "
            "variable, or use another function."
        )
    return values, names, matrix.model_spec


def _inspect(expression: str) -> tuple[set[str], set[str], list[float]]:
    """Return an expression's variables, functions and basis sizes, refusing other Python."""
    quoted = re.findall(r"`([^`]*)`", expression)
    aliases = {f"_quoted_{i}": name for i, name in enumerate(quoted)}
    spare = iter(aliases)
    tree = ast.parse(re.sub(r"`[^`]*`", lambda _: next(spare), expression).strip(), mode="eval")
    names, functions, sizes = set(), set(), []
    waiting: list[ast.AST] = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Name):
            names.add(aliases.get(node.id, node.id))
        elif isinstance(node, ast.Call) and _is_allowed(function := ast.unparse(node.func)):
            functions.add(function)
            waiting += [*node.args, *node.keywords]
            if function in _BASES:
                stated = [k.value for k in node.keywords if k.arg in ("df", "degree")]
                sizes += [float(ast.literal_eval(size)) for size in node.args[1:2] + stated]
        elif isinstance(node, ast.BitXor):
            raise InputError(f"In {expression!r}, write a power with ** in place of ^.")
        elif isinstance(node, _SYNTAX):
            waiting += ast.iter_child_nodes(node)
        else:
            raise InputError(
                f"A formula cannot hold {expression!r}. It may use arithmetic, comparisons, "
                f"{', '.join(_FUNCTIONS)}, and np.sqrt and the like. Put names that hold dots or "
                "spaces in backticks, or compute the column before panel()."
            )
    return names, functions, sizes


def _is_allowed(function: str) -> bool:
    return function in _FUNCTIONS or (function.startswith("np.") and function[3:] in _NUMPY)


def _most_columns(node: Any, data: pd.DataFrame, argument: str) -> float:
    """Bound a formula's width from its syntax tree: expanding it first could take hours."""
    if node is None:
        return 0
    if not hasattr(node, "operator"):
        return _token_width(node, data, argument)
    symbol = node.operator.symbol
    if symbol == ".":
        raise InputError(f"{argument}= cannot use '.' for all columns. Name them.")
    if symbol in ("~", "|") and len(node.args) > 1:
        raise InputError(f"{argument}= must be a right-hand side alone, without {symbol}.")
    sizes = [_most_columns(part, data, argument) for part in node.args]
    first, last = (getattr(part, "token", None) for part in (node.args[0], node.args[-1]))
    if first and (symbol in ("**", "^") or (symbol in (":", "*") and first == last)):
        name, power = first if first.isidentifier() else f"`{first}`", 2 if first == last else last
        raise InputError(
            f"In a formula, {name}{symbol}{last} means {name} alone. For its power, write "
            f"I({name}**{power})."
        )
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        base, order = int(min(sizes[0], 1e6)), int(power) if power.isdigit() else 1
        if order > 20 or base**order > 200_000:  # The parser lists every ordered product.
            return math.inf
        return sum(math.comb(base, k) for k in range(1, order + 1))
    if symbol == ":":
        return math.prod(sizes)
    return sum(sizes) + (math.prod(sizes) if symbol in ("*", "/", "in") else 0)


def _token_width(token: Any, data: pd.DataFrame, argument: str) -> float:
    if token.kind.value == "value":
        return 1
    python = token.kind.value == "python"
    names, functions, sizes = _inspect(token.token) if python else ({token.token}, set(), [])
    raise_all(
        [
            f"{argument}= uses {name!r}, which it does not know. {suggestion(name, data.columns)}"
            for name in sorted(names)
            if name not in data.columns
        ]
    )
    compared = re.search(r"[<>]|[=!]=", re.sub(r"`[^`]*`", "", token.token))
    levels = [
        data[name].nunique() - 1
        for name in names
        if ("C" in functions and not compared) or isinstance(data[name].dtype, pd.CategoricalDtype)
    ]
    return max([1, *levels, *sizes])
