"""An explorer: controls, a line of status, and a picture that is redrawn in place."""

import asyncio
import base64
import html
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..fitting.engine import DivergenceError
from ..plot.style import styled
from ..progress import kernel_is_live

_GATHER_SECONDS = 0.05  # moves that arrive within this time share one redraw
_LESSON = (
    "Each step follows the slope of χ². When the rate is too high, a step lands beyond the "
    "minimum, on a steeper slope, and the next one overshoots further. Move the slider back."
)


@dataclass(frozen=True)
class Control:
    """A slider whose `kind` is "linear", "log", "count" or "play", or else a "switch"."""

    label: str
    value: Any
    low: float = 0.0
    high: float = 1.0
    kind: str = "log"

    def widgets(self) -> list[Any]:
        """The widget that holds the value comes first."""
        import ipywidgets as ui

        look = {
            "description": self.label,
            "value": self.value,
            "style": {"description_width": "11em"},
        }
        if self.kind == "switch":
            return [ui.Checkbox(**look)]
        look["layout"] = ui.Layout(width="29em")
        if self.kind == "log":
            low, high = np.log10([self.low, self.high])
            step = (high - low) / 60
            return [ui.FloatLogSlider(min=low, max=high, step=step, readout_format=".3g", **look)]
        if self.kind == "linear":
            step = (self.high - self.low) / 60
            return [
                ui.FloatSlider(min=self.low, max=self.high, step=step, readout_format=".3g", **look)
            ]
        slider = ui.IntSlider(min=self.low, max=self.high, **look)
        if self.kind == "count":
            return [slider]
        play = ui.Play(value=self.value, min=self.low, max=self.high, interval=250)
        ui.jslink((play, "value"), (slider, "value"))
        return [slider, play]


class Explorer:
    """Calls `draw(figure, **values)`, which returns a line of status, whenever a control moves."""

    def __init__(self, draw: Callable[..., str], controls: dict[str, Control]) -> None:
        self._draw, self._controls, self._waiting = draw, controls, False
        self.values = {name: control.value for name, control in controls.items()}
        self.png, self.status = b"", ""
        self.update()

    @styled
    def update(self, **values: Any) -> None:
        """Set some controls, and redraw. A fit that fails leaves the last picture and says why."""
        checks.known("control", values, self.values)
        self.values |= values
        for name, value in values.items() if "widget" in vars(self) else ():
            self._inputs[name].value = value
        # A fixed layout is several times quicker to draw, and keeps the panels from jumping.
        figure, image = Figure(figsize=(9, 5.2), layout="none"), io.BytesIO()  # type: ignore[arg-type]
        figure.subplots_adjust(0.1, 0.1, 0.98, 0.92, wspace=0.28, hspace=0.34)
        try:
            self.status = self._draw(figure, **self.values)
        except (DivergenceError, ValueError) as error:
            diverged = isinstance(error, DivergenceError)
            self.status = (
                f"{str(error).split(' by a factor')[0]}. {_LESSON}" if diverged else str(error)
            )
            self.status += " The picture is from the last fit that worked." * bool(self.png)
        else:
            figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
            self.png = image.getvalue()
        if "widget" in vars(self):
            self._show()

    @cached_property
    def widget(self) -> Any:
        """The live controls and picture."""
        import ipywidgets as ui

        groups = {
            name: replace(control, value=self.values[name]).widgets()
            for name, control in self._controls.items()
        }
        self._inputs = {name: group[0] for name, group in groups.items()}
        self._line = ui.HTML(layout=ui.Layout(min_height="3em"))
        self._picture = ui.Image(format="png", layout=ui.Layout(max_width="810px", width="100%"))
        self._show()
        for widget in self._inputs.values():
            widget.observe(self._moved, "value")
        row = [widget for group in groups.values() for widget in group]
        return ui.VBox(
            [ui.Box(row, layout=ui.Layout(flex_flow="row wrap")), self._line, self._picture]
        )

    def _show(self) -> None:
        self._line.value = f'<div style="line-height: 1.4">{html.escape(self.status)}</div>'
        self._picture.value = self.png

    def _moved(self, change: Any) -> None:
        """Redraw soon, and once, so that a fast drag skips the positions it has already left."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            self._catch_up()
        else:
            if not self._waiting:
                self._waiting = True
                loop.call_later(_GATHER_SECONDS, self._catch_up)

    def _catch_up(self) -> None:
        self._waiting = False
        moved = {name: w.value for name, w in self._inputs.items() if w.value != self.values[name]}
        if moved:
            self.update(**moved)

    def __repr__(self) -> str:
        return f"Explorer({', '.join(self.values)})"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        still = {"text/plain": repr(self), "image/png": base64.b64encode(self.png).decode()}
        return self.widget._repr_mimebundle_() | still if kernel_is_live() else still
