"""The public address of the widget's class."""

from bao_xr.widget.explorer import Explorer

__all__ = ["Explorer"]
