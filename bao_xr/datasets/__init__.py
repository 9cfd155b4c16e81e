"""Simulated designs whose truth is known, and loaders for two public data sets."""

from bao_xr.datasets.design import Design
from bao_xr.datasets.loaders import load_nhefs, load_wages
from bao_xr.datasets.paper import study1, study2, study3

__all__ = ["Design", "load_nhefs", "load_wages", "study1", "study2", "study3"]
