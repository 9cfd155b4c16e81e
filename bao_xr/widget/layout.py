"""The widget's controls, and how they line up."""

from collections.abc import Iterable
from typing import Any

import ipywidgets as ui

_LABEL = {"description_width": "64px"}


def _stretched() -> Any:
    return ui.Layout(width="auto", flex="1 1 0", min_width="0")


def slider(description: str, live: bool) -> Any:
    """Return a slider for a tolerance. Unless ``live``, it reports only when it is let go."""
    return ui.FloatLogSlider(
        0.001,
        min=-4,
        max=0,
        step=0.1,
        description=description,
        readout=False,
        continuous_update=live,
        style=_LABEL,
        layout=_stretched(),
    )


def readout() -> Any:
    """Return a label for a slider, whose own could show neither 0 nor "tuned"."""
    return ui.Label(layout=ui.Layout(width="56px", flex="none"))


def dropdown(description: str, options: Iterable[str]) -> Any:
    return ui.Dropdown(
        options=list(options), description=description, style=_LABEL, layout=_stretched()
    )


def control_groups(groups: dict[str, list[list[Any]]]) -> Any:
    """Set groups side by side as far as they fit, each with a heading over its rows."""
    boxes = [
        ui.VBox(
            [
                ui.Label(heading, style={"font_weight": "bold"}),
                *(
                    ui.HBox(row, layout=ui.Layout(height="36px", align_items="center"))
                    for row in rows
                ),
            ],
            layout=ui.Layout(border="1px solid #8884", padding="0 8px 4px"),
        )
        for heading, rows in groups.items()
    ]
    columns = "repeat(auto-fit, minmax(325px, 1fr))"
    return ui.GridBox(boxes, layout=ui.Layout(grid_template_columns=columns, grid_gap="8px"))


def beside(image: Any, table: Any) -> Any:
    """Put a table beside a picture, or under it where there is no room."""
    image.layout = ui.Layout(max_width="100%", object_fit="contain")
    layout = ui.Layout(flex_flow="row wrap", align_items="flex-start")
    return ui.HBox([image, table], layout=layout)
