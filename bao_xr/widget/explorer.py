"""The tuning widget."""

import base64
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import ipywidgets as ui
import xarray as xr

from bao_xr.designs.tolerances import check_delta
from bao_xr.display.reports import literal
from bao_xr.errors import BaoError, BaoWarning, check_choice
from bao_xr.steps.msm.step import msm
from bao_xr.widget.panes import VIEWS, Painter, reasons, status_table
from bao_xr.widget.refit import Choice, Refitter

_ALL, _NONE = "all", "(none)"


def _slider(description: str) -> Any:
    layout = ui.Layout(width="380px")
    return ui.FloatLogSlider(
        0.001, min=-4, max=0, step=0.1, description=description, readout_format=".2g", layout=layout
    )


def _rounded(position: float) -> float:
    """Return the tolerance that a slider's readout shows."""
    return float(f"{position:.2g}")


class Explorer(ui.VBox):
    """A widget for choosing delta and the features. :func:`bao_xr.explore` makes it."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._refitter = Refitter(ds)
        self._painter = Painter(self._refitter)
        self._choice = self._refitter.first
        self._trial = self._refitter.trial(self._choice)
        self._dataset: xr.Dataset | None = None
        # Newer kernels run callbacks on another thread than the user's cells.
        self._lock, self._syncing = threading.RLock(), False

        design = self._trial.weigher.design
        features = list(dict.fromkeys(["linear", "quadratic", self._choice.features]))
        covariates = list(dict.fromkeys([_NONE, *self._covariates(), *self._choice.overrides]))
        self._slider, self._own_slider = _slider("δ"), _slider("its δ")
        self._covariate = ui.Dropdown(options=covariates, description="Covariate")
        self._features = ui.Dropdown(options=features, description="Features")
        self._path = ui.Dropdown(
            options=[_ALL, *design.groups], description=design.dim.capitalize()
        )
        self._view = ui.ToggleButtons(options=[(view.capitalize(), view) for view in VIEWS])
        self._view.style.button_width = "100px"
        self._tune = ui.Button(description="Tune δ", tooltip="Choose δ by resampling")
        self._reveal = ui.ToggleButton(description="Show estimates", tooltip="Choose δ first")
        self._image = ui.Image(
            format="png", layout=ui.Layout(max_width="100%", object_fit="contain")
        )
        self._table, self._reasons, self._code, self._estimates, self._error = (
            ui.HTML() for _ in range(5)
        )

        def row(*children: Any) -> Any:
            return ui.HBox(
                children, layout=ui.Layout(flex_flow="row wrap", align_items="flex-start")
            )

        super().__init__(
            [
                row(self._slider, self._features, self._tune),
                row(self._covariate, self._own_slider),
                row(self._view, self._path),
                self._error,
                row(self._image, self._table),
                self._reasons,
                self._code,
                self._reveal,
                self._estimates,
            ],
            layout=ui.Layout(max_width="1060px"),
        )
        self._sync()
        self._show()
        self._connect()

    @property
    def delta(self) -> float:
        """The tolerance. Setting it moves the slider, and undoes any tuning."""
        return self._choice.delta

    @delta.setter
    def delta(self, value: float) -> None:
        self._choose(delta=check_delta(value), tuned=False)

    @property
    def features(self) -> str:
        """``"linear"``, ``"quadratic"``, or ``"as given"`` for the study's own formula."""
        return self._choice.features

    @features.setter
    def features(self, value: str) -> None:
        check_choice("features", value, self._features.options)
        self._choose(features=value)

    @property
    def path(self) -> str:
        """The path (or term) on show, or ``"all"``."""
        return self._path.value

    @path.setter
    def path(self, value: str) -> None:
        check_choice("path", value, self._path.options)
        self._path.value = value

    @property
    def view(self) -> str:
        """``"balance"``, ``"frontier"`` or ``"weights"``."""
        return self._view.value

    @view.setter
    def view(self, value: str) -> None:
        check_choice("view", value, VIEWS)
        self._view.value = value

    @property
    def dataset(self) -> xr.Dataset:
        """The current fit."""
        with self._lock:
            if self._dataset is None:
                self._dataset = self._refitter.dataset(self._choice)
            return self._dataset.copy()

    @property
    def code(self) -> str:
        """A line that gives :attr:`dataset`, where ``study`` is the Dataset being explored."""
        return self._refitter.code(self._choice)

    def _covariates(self) -> list[str]:
        sources = self._trial.weigher.design.projected.features.sources
        return list(dict.fromkeys(name for names in sources for name in names))

    def _connect(self) -> None:
        def on(widget: Any, action: Callable[[Any], None]) -> None:
            def changed(change: Any) -> None:
                with self._guarded() as by_user:
                    if by_user:
                        action(change["new"])

            widget.observe(changed, "value")

        def tune(button: Any) -> None:
            with self._guarded():
                self._choose(tuned=True, overrides={})

        on(self._slider, lambda value: self._choose(delta=_rounded(value), tuned=False))
        on(self._own_slider, lambda value: self._override(_rounded(value)))
        on(self._covariate, lambda _: self._override(_rounded(self._own_slider.value)))
        on(self._features, lambda value: self._choose(features=value))
        on(self._path, lambda _: self._show())
        on(self._view, lambda _: self._show())
        on(self._reveal, self._estimate)
        self._tune.on_click(tune)

    @contextmanager
    def _guarded(self) -> Iterator[bool]:
        """Show an error in the widget, since nobody would see it raised from a callback."""
        with self._lock:
            try:
                yield not self._syncing
            except Exception as error:
                kind = "" if isinstance(error, BaoError) else f"{type(error).__name__}: "
                self._error.value = (
                    '<p role="alert" style="color:#D55E00;line-height:1.35;white-space:pre-line">'
                    f"{literal(kind + str(error))}\nThe last fit that worked is still shown.</p>"
                )
                self._sync()

    def _override(self, delta: float) -> None:
        name = self._covariate.value
        self._choose(overrides={} if name == _NONE else {name: delta}, tuned=False)

    def _choose(self, **changes: Any) -> None:
        """Refit. If that fails, the earlier choice stands."""
        with self._lock:
            choice: Choice = replace(self._choice, **changes)
            if choice != self._choice:
                self._trial, self._choice = self._refitter.trial(choice), choice
                self._dataset = None
                self._sync()
                self._show()

    def _sync(self) -> None:
        """Make the controls say what the current choice is."""
        choice, self._syncing = self._choice, True
        try:
            name, own = next(iter(choice.overrides.items()), (_NONE, choice.delta))
            for slider, delta in ((self._slider, choice.delta), (self._own_slider, own)):
                if _rounded(slider.value) != delta:
                    slider.value = min(max(delta, 1e-4), 1.0)
            self._slider.description = "δ (tuned)" if choice.tuned else "δ"
            self._slider.readout = not choice.tuned and 1e-4 <= choice.delta <= 1
            if not (choice.tuned or self._slider.readout):
                self._slider.description = f"δ = {choice.delta:g}"
            self._covariate.value, self._own_slider.disabled = name, name == _NONE
            self._features.value = choice.features
            # An estimate on show while delta moves would invite choosing delta by it.
            self._reveal.value, self._estimates.value = False, ""
        finally:
            self._syncing = False

    def _show(self) -> None:
        path = None if self.path == _ALL else self.path
        picture = self._painter.picture(self.view, path, self._choice, self._trial)
        self._image.value, self._error.value = picture, ""
        self._table.value = f'<div style="line-height:1.2">{status_table(self._trial)}</div>'
        self._reasons.value = reasons(self._trial, path)
        self._code.value = f'<code style="user-select:all">{literal(self.code)}</code>'

    def _estimate(self, shown: bool) -> None:
        self._estimates.value = ""
        if shown:
            fit = self.dataset
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BaoWarning)  # The result shows them as notes.
                result = msm(fit, self._trial.weigher.design.default_model("cumulative"))
            self._estimates.value = f'<div style="line-height:1.35">{result._repr_html_()}</div>'

    def __repr__(self) -> str:
        return f"<Explorer of {self.code}>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """Add a still picture, for viewers that have no kernel."""
        picture = base64.b64encode(self._image.value).decode()
        return super()._repr_mimebundle_(**options) | {
            "image/png": picture,
            "text/plain": repr(self),
        }
