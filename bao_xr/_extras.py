"""Import what an extra installs."""

from importlib import import_module
from typing import Any

from bao_xr.errors import BaoError


class MissingExtraError(BaoError, ImportError):
    """An optional package is not installed."""


def require(module: str, package: str, extra: str, purpose: str) -> Any:
    """Return the module, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {package}, from bao_xr's {extra!r} extra. Install it "
            f"with: pip install {package}"
        ) from error
