"""A driver's situation as text or as a picture."""

import numpy as np
from numpy.typing import NDArray

from bm_env.env.journey import Journey
from bm_env.errors import printable
from bm_env.model.states import Model

RENDER_MODES = ("ansi", "rgb_array")


def render(
    model: Model, state: int, class_index: int, kind: int, loss: float, journey: Journey | None
) -> str | NDArray[np.uint8]:
    """A picture if there is a `journey`, and else a line of text."""
    scale = model.scenario.scale
    horizon = model.scenario.driver.horizon
    standing = f"class {scale.classes[class_index]}, premium {scale.premiums[class_index]:,.2f}"
    if model.periods > 1:
        standing += f", period {model.period[state] + 1} of {model.periods}"
        standing += f", claims {model.claims[state].sum()}"
    if horizon:
        standing += f", {horizon - model.year[state]} years left"
    named = f"{model.kinds[kind].name} " if len(model.kinds) > 1 else ""
    event = "no accident" if kind < 0 else f"{named}loss of {loss:,.2f}"
    if journey is None:
        return printable(f"{standing}: {event}\n")
    from bm_env.env.picture import picture  # Pillow is slow to import

    return picture(standing, None if kind < 0 else event, journey)
