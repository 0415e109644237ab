"""An explorer: controls, a line of status, and a picture that is redrawn in place."""

import asyncio
import base64
import html
import io
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..plot.style import styled
from ..progress import kernel_is_live

_GATHER_SECONDS = 0.05  # moves that arrive within this time share one redraw
_FRAME_SECONDS = 0.12  # a frame is shown at least this long
_BUSY = '<i class="fa fa-spinner fa-spin"></i> Working…'


@dataclass(frozen=True)
class Control:
    """A slider whose `kind` is "linear", "log" or "count", or else a "switch".

    It is disabled while the switch that it `needs` is off.
    """

    label: str
    value: Any
    low: float = 0.0
    high: float = 1.0
    kind: str = "log"
    needs: str | None = None

    def widget(self) -> Any:
        import ipywidgets as ui

        look = {
            "description": self.label,
            "value": self.value,
            "style": {"description_width": "11em"},
        }
        if self.kind == "switch":
            return ui.Checkbox(**look)
        # A slider reports only where it is released, so that a drag costs one fit.
        look |= {"layout": ui.Layout(width="29em"), "continuous_update": False}
        if self.kind == "count":
            return ui.IntSlider(min=self.low, max=self.high, **look)
        logarithmic = self.kind == "log"
        low, high = np.log10([self.low, self.high]) if logarithmic else (self.low, self.high)
        slider = ui.FloatLogSlider if logarithmic else ui.FloatSlider
        return slider(min=low, max=high, step=(high - low) / 60, readout_format=".3g", **look)


class Explorer:
    """Calls `draw(figure, **values)`, which returns a line of status, whenever a control moves."""

    def __init__(self, draw: Callable[..., str], controls: dict[str, Control]) -> None:
        self._draw, self._controls, self._waiting = draw, controls, False
        self.values = {name: control.value for name, control in controls.items()}
        self.png, self.status = b"", ""
        self.update()

    def update(self, **values: Any) -> None:
        """Set some controls, and redraw. If nothing can be fitted, the status says why."""
        checks.known("control", values, self.values)
        self.values |= values
        if "widget" not in vars(self):
            self._redraw()
            return
        for name, value in values.items():
            self._inputs[name].value = value
        self._enable()
        self._show_busy()
        try:
            self._redraw()
        finally:
            self._show()

    @styled
    def _redraw(self) -> None:
        # A fixed layout is several times quicker to draw, and keeps the panels from jumping.
        self.figure = figure = Figure(figsize=(9, 5.2), layout="none")  # type: ignore[arg-type]
        figure.subplots_adjust(0.1, 0.1, 0.98, 0.92, wspace=0.28, hspace=0.34)
        try:
            self.status = self._draw(figure, **self.values)
        except Exception as error:
            self.status = str(error)
            figure.clear()
            if not isinstance(error, ValueError):  # a fault of ours, and not of the settings
                raise
        finally:
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
            self.png = image.getvalue()

    @cached_property
    def widget(self) -> Any:
        """The live controls and picture."""
        import ipywidgets as ui

        self._inputs = {
            name: replace(control, value=self.values[name]).widget()
            for name, control in self._controls.items()
        }
        self._line = ui.HTML(layout=ui.Layout(min_height="3em"))
        self._picture = ui.Image(format="png", layout=ui.Layout(max_width="810px", width="100%"))
        self._enable()
        self._show()
        for widget in self._inputs.values():
            widget.observe(self._moved, "value")
        row = ui.Box(self._row(), layout=ui.Layout(flex_flow="row wrap"))
        return ui.VBox([row, self._line, self._picture])

    def _row(self) -> list[Any]:
        return list(self._inputs.values())

    def _enable(self) -> None:
        for name, control in self._controls.items():
            self._inputs[name].disabled = bool(control.needs and not self.values[control.needs])

    def _show_busy(self) -> None:
        self._line.value = _BUSY

    def _show(self) -> None:
        self._picture.value = self.png
        self._line.value = f'<div style="line-height: 1.4">{html.escape(self.status)}</div>'

    def _moved(self, change: Any) -> None:
        """Redraw soon, and once, so that a held arrow key skips the positions it has left."""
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


class Player(Explorer):
    """An explorer of the frames from 0 to `last`, with a button that plays them.

    The browser's own Play widget keeps time, and so skips what is not drawn by then. Here each
    frame asks for the next.
    """

    def __init__(self, draw: Callable[..., str], last: int) -> None:
        super().__init__(draw, {"frame": Control("frame", 0, 0, last, "count")})
        self._last = last
        self._next: asyncio.TimerHandle | None = None

    def _row(self) -> list[Any]:
        import ipywidgets as ui

        self._button = ui.ToggleButton(description="Play", icon="play")
        self._button.observe(self._pressed, "value")
        return [*super()._row(), self._button]

    def _show_busy(self) -> None:
        """A frame needs no fit, and a sign between each two would flicker."""

    def _pressed(self, change: Any) -> None:
        button = self._button
        button.description, button.icon = ("Pause", "pause") if button.value else ("Play", "play")
        if self._next:
            self._next.cancel()
        if button.value:
            self._advance()

    def _advance(self) -> None:
        began, frame = time.monotonic(), (self._inputs["frame"].value + 1) % (self._last + 1)
        try:
            self.update(frame=frame)
            # Even a slow frame pauses, so that the kernel hears the button.
            pause = max(_FRAME_SECONDS - (time.monotonic() - began), _FRAME_SECONDS / 10)
            self._next = asyncio.get_running_loop().call_later(pause, self._advance)
        except BaseException:
            self._button.value = False
            raise
        self._button.value = frame < self._last
