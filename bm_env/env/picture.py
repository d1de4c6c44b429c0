"""One frame of an episode: the ladder of classes, the driver on it, and the latest decision."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from bm_env.arrays import Ints
from bm_env.env.journey import EpisodeHistory
from bm_env.errors import printable
from bm_env.terms.scale import Scale

_WIDTH = 480
_HEIGHT = 272
_MARGIN = 14
_SUPERSAMPLING = 2  # a frame is drawn this much larger, and shrunk to smooth the edges
_BAR_BASE = 236
_MAX_BAR_HEIGHT = 104
_MAX_RUNGS = 22  # the most classes that are shown
_BLUE = "#0072B2"
_ORANGE = "#D55E00"
_GREEN = "#007A5A"
_GREY = "#5F6670"
_PALE = "#D5D9DE"


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _SUPERSAMPLING)


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (_WIDTH * _SUPERSAMPLING, _HEIGHT * _SUPERSAMPLING), "white")
        self.pen = ImageDraw.Draw(self.image)

    def width(self, text: str, size: int) -> float:
        return self.pen.textlength(text, _font(size)) / _SUPERSAMPLING

    def text(
        self, x: float, y: float, text: str, size: int, colour: str = "black", anchor: str = "ls"
    ) -> None:
        text = printable(text).replace("\n", " ")
        while size > 8 and self.width(text, size) > _WIDTH - 2 * _MARGIN:
            size -= 1
        if anchor == "ms":  # a label at the ladder's end stays in the picture
            half = self.width(text, size) / 2 + 2
            x = min(max(x, half), _WIDTH - half)
        self.pen.text((x * _SUPERSAMPLING, y * _SUPERSAMPLING), text, colour, _font(size), anchor)

    def box(self, corners: list[float], colour: str, radius: float = 0) -> None:
        self.pen.rounded_rectangle(
            [_SUPERSAMPLING * each for each in corners], radius * _SUPERSAMPLING, colour
        )

    def arrow(self, start: tuple[float, float], end: tuple[float, float], colour: str) -> None:
        """Draw a curved arrow from `start` that points down at `end`."""
        x0, y0 = start
        x1, y1 = end
        top = min(y0, y1) - 22
        share = np.linspace(0, 1, 30)[:, None]
        weights = np.hstack([[1, 3, 3, 1][k] * share**k * (1 - share) ** (3 - k) for k in range(4)])
        curve = weights @ [[x0, y0], [x0, top], [x1, top], [x1, y1 - 5]]
        self.pen.line(
            (_SUPERSAMPLING * curve).ravel().tolist(), colour, 2 * _SUPERSAMPLING, "curve"
        )
        head = np.array([[x1 - 4, y1 - 7], [x1 + 4, y1 - 7], [x1, y1]])
        self.pen.polygon((_SUPERSAMPLING * head).ravel().tolist(), colour)

    def car(self, x: float, y: float) -> None:
        self.box([x - 6, y - 14, x + 5, y - 6], _BLUE, 3)
        self.box([x - 10, y - 9, x + 10, y - 3], _BLUE, 2)
        for wheel in (x - 5, x + 5):
            self.box([wheel - 2.5, y - 5, wheel + 2.5, y], "black", 2.5)


def picture(status: str, event: str | None, history: EpisodeHistory) -> NDArray[np.uint8]:
    """Draw one frame. `event` is the accident that awaits a decision, if there is one."""
    canvas = _Canvas()
    canvas.text(_MARGIN, 22, status[0].upper() + status[1:], 14)
    colour = {None: _GREY, False: _GREEN, True: _ORANGE}[history.reported]
    canvas.text(_MARGIN, 41, f"Last step: {history.last_step}.", 12, colour)
    now = f"a {event}. Report it or pay it?" if event else "no accident."
    canvas.text(_MARGIN, 58, f"Now: {now}", 12, "black" if event else _GREY)
    canvas.text(_MARGIN, 75, f"Year {history.year}. Cost so far: {history.cost:,.2f}", 12, _GREY)
    _ladder(canvas, history, colour)
    return np.array(canvas.image.reduce(_SUPERSAMPLING))


def _rungs(scale: Scale, needed: set[int]) -> Ints:
    """The classes to show, from the lowest premium to the highest."""
    order = np.argsort(scale.levels, kind="stable")
    places = np.linspace(0, len(order) - 1, min(len(order), _MAX_RUNGS)).round().astype(int)
    free = list(range(len(places)))
    # Each needed class replaces the nearest of the evenly spaced ones.
    for place in np.flatnonzero(np.isin(order, list(needed))):
        nearest = min(free, key=lambda rung: abs(places[rung] - place))
        places[nearest] = place
        free.remove(nearest)
    return order[np.sort(places)]


def _ladder(canvas: _Canvas, history: EpisodeHistory, colour: str) -> None:
    scale = history.model.scenario.scale
    current = history.class_index
    rungs = _rungs(scale, {current, *history.class_change}).tolist()
    width = (_WIDTH - 2 * _MARGIN) / len(rungs)
    top = scale.premiums.max()
    tops = {}
    for place, index in enumerate(rungs):
        x = _MARGIN + (place + 0.5) * width
        y = _BAR_BASE - 2 - _MAX_BAR_HEIGHT * scale.premiums[index] / (top or 1)
        canvas.box(
            [x - 0.44 * width, y, x + 0.44 * width, _BAR_BASE], _BLUE if index == current else _PALE
        )
        tops[index] = x, y
    taken: list[tuple[float, float]] = []
    # The driver's labels come first, and the others go where there is room.
    for index in dict.fromkeys([current, *history.class_change, rungs[0], rungs[-1], *rungs]):
        label = scale.classes[index][:14]
        premium = format(scale.premiums[index], ",.0f" if top >= 50 else ".2f")
        x = tops[index][0]
        half = max(canvas.width(label, 9), canvas.width(premium, 9)) / 2 + 1
        if all(abs(x - other) > half + other_half for other, other_half in taken):
            taken.append((x, half))
            canvas.text(x, _BAR_BASE + 11, label, 9, _BLUE if index == current else "black", "ms")
            canvas.text(x, _BAR_BASE + 22, premium, 9, _BLUE if index == current else _GREY, "ms")
    shown = "" if len(rungs) == len(scale) else f" ({len(rungs)} of {len(scale):,} classes)"
    canvas.text(_WIDTH / 2, _HEIGHT - 3, f"class and premium{shown}", 9, _GREY, "ms")
    canvas.car(*tops[current])
    if history.class_change:
        start, end = (
            (tops[x][0], tops[x][1] - (16 if x == current else 2)) for x in history.class_change
        )
        canvas.arrow(start, end, colour)
