"""The ``sensitivity`` step. Each design's module registers its answer when it is imported."""

from bao_xr.steps.sensitivity import by_path, by_strategy

__all__ = ["by_path", "by_strategy"]
