"""One frame of an episode: the ladder of classes, the driver on it, and the latest decision."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from bm_env.arrays import Ints
from bm_env.env.journey import Journey
from bm_env.errors import printable
from bm_env.terms.scale import Scale

_WIDTH = 480
_HEIGHT = 272
_MARGIN = 14
_FINE = 2  # it is drawn this much larger, and shrunk to smooth the edges
_FLOOR, _TALLEST = 236, 104  # of the bars
_RUNGS = 22  # the most classes that are shown
_BLUE, _ORANGE, _GREEN, _GREY, _PALE = "#0072B2", "#D55E00", "#007A5A", "#5F6670", "#D5D9DE"


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _FINE)


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (_WIDTH * _FINE, _HEIGHT * _FINE), "white")
        self.pen = ImageDraw.Draw(self.image)

    def width(self, text: str, size: int) -> float:
        return self.pen.textlength(text, _font(size)) / _FINE

    def text(
        self, x: float, y: float, text: str, size: int, colour: str = "black", anchor: str = "ls"
    ) -> None:
        text = printable(text).replace("\n", " ")
        while size > 8 and self.width(text, size) > _WIDTH - 2 * _MARGIN:
            size -= 1
        if anchor == "ms":  # a label at the ladder's end stays in the picture
            half = self.width(text, size) / 2 + 2
            x = min(max(x, half), _WIDTH - half)
        self.pen.text((x * _FINE, y * _FINE), text, colour, _font(size), anchor)

    def box(self, corners: list[float], colour: str, radius: float = 0) -> None:
        self.pen.rounded_rectangle([_FINE * each for each in corners], radius * _FINE, colour)

    def arrow(self, start: tuple[float, float], end: tuple[float, float], colour: str) -> None:
        """An arch that comes down on `end`."""
        (x0, y0) = start
        (x1, y1) = end
        top = min(y0, y1) - 22
        share = np.linspace(0, 1, 30)[:, None]
        weights = np.hstack([[1, 3, 3, 1][k] * share**k * (1 - share) ** (3 - k) for k in range(4)])
        curve = weights @ [[x0, y0], [x0, top], [x1, top], [x1, y1 - 5]]
        self.pen.line((_FINE * curve).ravel().tolist(), colour, 2 * _FINE, "curve")
        head = np.array([[x1 - 4, y1 - 7], [x1 + 4, y1 - 7], [x1, y1]])
        self.pen.polygon((_FINE * head).ravel().tolist(), colour)

    def car(self, x: float, y: float) -> None:
        self.box([x - 6, y - 14, x + 5, y - 6], _BLUE, 3)
        self.box([x - 10, y - 9, x + 10, y - 3], _BLUE, 2)
        for wheel in (x - 5, x + 5):
            self.box([wheel - 2.5, y - 5, wheel + 2.5, y], "black", 2.5)


def picture(standing: str, event: str | None, journey: Journey) -> NDArray[np.uint8]:
    """`event` is the accident that awaits a decision, if there is one."""
    canvas = _Canvas()
    canvas.text(_MARGIN, 22, standing[0].upper() + standing[1:], 14)
    colour = {None: _GREY, False: _GREEN, True: _ORANGE}[journey.reported]
    canvas.text(_MARGIN, 41, f"Last step: {journey.last_step}.", 12, colour)
    now = f"a {event}. Report it or pay it?" if event else "no accident."
    canvas.text(_MARGIN, 58, f"Now: {now}", 12, "black" if event else _GREY)
    canvas.text(_MARGIN, 75, f"Year {journey.year}. Cost so far: {journey.cost:,.2f}", 12, _GREY)
    _ladder(canvas, journey, colour)
    return np.array(canvas.image.reduce(_FINE))


def _rungs(scale: Scale, needed: set[int]) -> Ints:
    """The classes to show, from the lowest premium to the highest."""
    order = np.argsort(scale.levels, kind="stable")
    places = np.linspace(0, len(order) - 1, min(len(order), _RUNGS)).round().astype(int)
    free = list(range(len(places)))
    for place in np.flatnonzero(np.isin(order, list(needed))):  # each takes its nearest's rung
        nearest = min(free, key=lambda rung: abs(places[rung] - place))
        places[nearest] = place
        free.remove(nearest)
    return order[np.sort(places)]


def _ladder(canvas: _Canvas, journey: Journey, colour: str) -> None:
    scale = journey.model.scenario.scale
    here = journey.class_index
    rungs = _rungs(scale, {here, *journey.move}).tolist()
    width = (_WIDTH - 2 * _MARGIN) / len(rungs)
    top = scale.premiums.max()
    tops = {}
    for place, index in enumerate(rungs):
        x = _MARGIN + (place + 0.5) * width
        y = _FLOOR - 2 - _TALLEST * scale.premiums[index] / (top or 1)
        canvas.box(
            [x - 0.44 * width, y, x + 0.44 * width, _FLOOR], _BLUE if index == here else _PALE
        )
        tops[index] = x, y
    taken: list[tuple[float, float]] = []
    # The driver's labels come first, and the others go where there is room.
    for index in dict.fromkeys([here, *journey.move, rungs[0], rungs[-1], *rungs]):
        label = scale.classes[index][:14]
        premium = format(scale.premiums[index], ",.0f" if top >= 50 else ".2f")
        x = tops[index][0]
        half = max(canvas.width(label, 9), canvas.width(premium, 9)) / 2 + 1
        if all(abs(x - other) > half + reach for other, reach in taken):
            taken.append((x, half))
            canvas.text(x, _FLOOR + 11, label, 9, _BLUE if index == here else "black", "ms")
            canvas.text(x, _FLOOR + 22, premium, 9, _BLUE if index == here else _GREY, "ms")
    shown = "" if len(rungs) == len(scale) else f" ({len(rungs)} of {len(scale):,} classes)"
    canvas.text(_WIDTH / 2, _HEIGHT - 3, f"class and premium{shown}", 9, _GREY, "ms")
    canvas.car(*tops[here])
    if journey.move:
        start, end = ((tops[x][0], tops[x][1] - (16 if x == here else 2)) for x in journey.move)
        canvas.arrow(start, end, colour)
