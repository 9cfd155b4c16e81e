"""Say which programs could not be balanced, and why."""

from dataclasses import dataclass

import numpy as np

from bao_xr.core.weighting import Weighed
from bao_xr.errors import counted, listing
from bao_xr.solvers import Program, excess, least_delta

# Beyond this many constraints the linear program for the least delta takes too long.
_MOST_COLUMNS = 300


@dataclass(frozen=True)
class Shortfall:
    """A program that has no weights at the tolerance asked for."""

    name: str
    n_units: int
    asked: str
    least: float
    worst: list[tuple[str, float]]
    widened_to: float | None

    def describe(self) -> str:
        least = "" if np.isnan(self.least) else f": the least feasible delta is {self.least:.3g}"
        widened = "" if self.widened_to is None else f" Widened to {self.widened_to:g}."
        worst = ", ".join(f"{label} ({size:.2g})" for label, size in self.worst)
        return (
            f"{self.name} ({counted(self.n_units, 'unit')}) cannot be balanced to "
            f"{self.asked}{least}.{widened}" + (f" Furthest from target: {worst}." if worst else "")
        )


def diagnose(name: str, asked: Program, fit: Weighed, columns: list[str]) -> Shortfall:
    """Describe an infeasible program, by the imbalance of the weights that stand in for it."""
    least = least_delta(asked) if len(columns) <= _MOST_COLUMNS else np.nan
    imbalance = fit.solution.imbalance
    size = np.abs(imbalance)
    at_fault = np.flatnonzero(np.abs(excess(imbalance, asked.delta)) > 1e-6)
    worst = [
        (columns[j], float(size[j])) for j in sorted(at_fault, key=lambda j: -size[j].round(6))
    ]
    same = asked.delta.min() == asked.delta.max()
    return Shortfall(
        name,
        int(asked.size),
        f"delta={asked.delta[0]:g}" if same else "its tolerances",
        least,
        worst[:2],
        float(fit.program.delta.min()) if fit.status == "widened" else None,
    )


def report(shortfalls: list[Shortfall], opening: str, remedy: str, most: int = 5) -> str:
    """Word several shortfalls, the largest programs first."""
    ranked = sorted(shortfalls, key=lambda shortfall: -shortfall.n_units)
    lines = [shortfall.describe() for shortfall in ranked[:most]]
    if ranked[most:]:
        lines.append(f"Also {listing(s.name.lower() for s in ranked[most:])}.")
    return "\n".join(filter(None, [opening, *lines, remedy]))
