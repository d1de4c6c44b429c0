"""A driver's situation as text or as a picture."""

import numpy as np
from numpy.typing import NDArray

from bm_env.errors import printable
from bm_env.model.states import Model

RENDER_MODES = ("ansi", "rgb_array")


def render(
    mode: str, model: Model, state: int, class_index: int, kind: int, loss: float
) -> str | NDArray[np.uint8]:
    scale, horizon = model.scenario.scale, model.scenario.driver.horizon
    standing = f"class {scale.classes[class_index]}, premium {scale.premiums[class_index]:,.2f}"
    if model.periods > 1:
        standing += f", period {model.period[state] + 1} of {model.periods}"
        standing += f", claims {model.claims[state].sum()}"
    if horizon:
        standing += f", {horizon - model.year[state]} years left"
    named = f"{model.kinds[kind].name} " if len(model.kinds) > 1 else ""
    event = "no accident" if kind < 0 else f"{named}loss of {loss:,.2f}"
    if mode == "ansi":
        return printable(f"{standing}: {event}\n")

    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (480, 272), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(14)
    pen.text((16, 10), printable(standing), fill="black", font=font)
    pen.text((16, 30), printable(event), fill="gray" if kind < 0 else "#D55E00", font=font)
    width = 448 / len(scale)
    for index in [*range(0, len(scale), max(len(scale) // 448, 1)), class_index]:
        left, top = 16 + index * width, 256 - 196 * scale.levels[index] / (scale.levels.max() or 1)
        box = (left, top, left + max(0.85 * width, 2), 256)
        pen.rectangle(box, fill="#0072B2" if index == class_index else "#D0D4D9")
    return np.array(image)
