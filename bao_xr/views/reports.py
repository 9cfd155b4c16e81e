"""Facts, tables and notes, shown as text or as HTML."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from bao_xr.errors import counted, listing
from bao_xr.panel import record
from bao_xr.panel.paths import are_codes, level_codes

if TYPE_CHECKING:
    from bao_xr.steps.result import MSMResult

_MOST_PATHS, _MOST_TERMS = 40, 200


def number(value: object) -> str:
    """Write a table's cell."""
    if isinstance(value, float):
        if value != value:
            return ""
        return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def literal(text: object) -> str:
    """Escape text for HTML, and for the MathJax that notebooks run over it."""
    return escape(str(text)).replace("$", "<span>$</span>")


def html_table(table: pd.DataFrame) -> str:
    """Write a table without its index, text to the left and numbers to the right."""
    sides = ["right" if table[c].dtype.kind in "fiu" else "left" for c in table.columns]

    def row(cells: list[str], tag: str) -> str:
        styled = zip(sides, map(literal, cells), strict=True)
        style = "padding:2px 8px;text-align:"
        return (
            "<tr>" + "".join(f'<{tag} style="{style}{s}">{c}</{tag}>' for s, c in styled) + "</tr>"
        )

    head = row(list(table.columns), "th")
    body = "".join(row(list(map(number, cells)), "td") for cells in table.itertuples(index=False))
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Report:
    title: str
    facts: list[tuple[str, str]]
    tables: list[pd.DataFrame]
    notes: list[str]
    most_rows: int = _MOST_PATHS

    def text(self) -> str:
        width = max(len(name) for name, _ in self.facts) + 2
        facts = [_wrap(value, name.ljust(width)) for name, value in self.facts]
        parts = ["\n".join([self.title, *facts])]
        for table in self.tables:
            shown = table.head(self.most_rows).astype(object).map(number).to_string(index=False)
            parts.append("\n".join(map(str.rstrip, [*shown.splitlines(), *self._omitted(table)])))
        if self.notes:
            parts.append("\n".join(_wrap(note, "- ") for note in self.notes))
        return "\n\n".join(parts)

    def html(self) -> str:
        cell = 'style="text-align:left;padding:1px 8px;vertical-align:top"'
        facts = "".join(
            f"<tr><th {cell}>{literal(name)}</th><td {cell}>{literal(value)}</td></tr>"
            for name, value in self.facts
        )
        tables = "".join(
            html_table(t.head(self.most_rows)) + "".join(self._omitted(t)) for t in self.tables
        )
        notes = "".join(f"<li>{literal(note)}</li>" for note in self.notes)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{literal(self.title)}</strong></p><table>{facts}</table>{tables}"
            f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
        )

    def _omitted(self, table: pd.DataFrame) -> list[str]:
        rest = len(table) - self.most_rows
        return [f"... and {counted(rest, 'more row')}"] if rest > 0 else []


def _wrap(text: str, lead: str) -> str:
    indent = " " * len(lead)
    return textwrap.fill(
        text, 96, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def result_report(result: MSMResult) -> Report:
    settings = record.read(result.to_dataset())["msm"]
    errors = settings["se"]
    if boot := settings["bootstrap"]:
        errors += (
            f", {boot['n_boot']:,} replicates ({boot['n_failed']} failed), seed {boot['seed']}"
        )
    if settings["n_clusters"]:
        errors += f", {settings['n_clusters']:,} clusters"
    means = "augmented" if settings["augment"] else "weighted"
    n_paths = result.means["path"].nunique()
    units = counted(settings["n_units"], "unit")
    fitted = (
        f"{means} means of {counted(n_paths, 'path')} ({units}), {settings['weighting']} weighting"
    )
    facts = [
        ("Model", f"{settings['model']}, {settings['link']} link"),
        ("Fitted to", f"{units}, pooled and {means}" if settings["pooled"] else fitted),
        ("Intervals", f"{100 * settings['level']:g}%, {errors}"),
    ]
    table = result.tidy()
    if table["term"].str.contains(r"\bz\d").any():
        periods = (f"z{t} is {time}" for t, time in enumerate(settings["times"], start=1))
        if settings["times"] != [str(t + 1) for t in range(len(settings["times"]))]:
            facts.append(("Periods", listing(periods, 12)))
    if not are_codes(settings["levels"]):
        facts.append(("Treatment", level_codes(settings["levels"])))
    if settings["relaxed"]:
        facts.append(("Balance", f"{settings['relaxed']}, which leaves some confounding"))
    fit = result.adjusted_r2.dropna()
    if len(fit):
        facts.append(("Adjusted R²", ", ".join(f"{name} {r2:.3f}" for name, r2 in fit.items())))
    table["p_value"] = table["p_value"].map(lambda p: "<0.0001" if p < 1e-4 else number(p))
    return Report("Marginal structural model", facts, [table], list(result.notes), _MOST_TERMS)


def comparison_report(table: pd.DataFrame, settings: record.Settings) -> Report:
    facts = [
        ("Model", f"{settings['model']}, {settings['link']} link"),
        ("Intervals", f"{100 * settings['level']:g}%"),
    ]
    methods = table.drop_duplicates("method")
    notes = [f"{row.method}: {row.status}" for row in methods.itertuples() if row.status != "ok"]
    order = table.groupby(["outcome", "term"], sort=False).ngroup().argsort(kind="stable")
    estimates = table.iloc[order][
        ["outcome", "term", "method", "estimate", "conf_low", "conf_high"]
    ]
    about = methods[["method", "se_kind", "ess", "weight_cv", "mean_asmd", "worst_asmd"]]
    return Report("Comparison of methods", facts, [estimates, about], notes, _MOST_TERMS)
