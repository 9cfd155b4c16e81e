"""No adjustment."""

from dataclasses import dataclass

from bao_xr._arrays import Floats, Ints
from bao_xr.comparators.method import Answer, Method, weighted_answer
from bao_xr.core.sample import Sample


@dataclass(frozen=True)
class Unadjusted(Method):
    """Each path's mean among its complete units, with only the sample weights."""

    _errors = "sandwich"

    def _answer(self, sample: Sample, outcomes: Floats, paths: Ints) -> Answer:
        return weighted_answer(sample, outcomes, paths, sample.mass)
