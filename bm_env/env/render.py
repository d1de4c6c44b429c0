"""A driver's situation as text or as a picture."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from bm_env.env.journey import EpisodeHistory
from bm_env.errors import printable
from bm_env.model.states import Model

RenderMode = Literal["ansi", "rgb_array"]
RENDER_MODES: tuple[RenderMode, ...] = get_args(RenderMode)


def render(
    model: Model,
    state: int,
    class_index: int,
    kind: int,
    loss: float,
    history: EpisodeHistory | None,
) -> str | NDArray[np.uint8]:
    """A picture if there is a `history`, and else a line of text."""
    scale = model.scenario.scale
    horizon = model.scenario.driver.horizon
    status = f"class {scale.classes[class_index]}, premium {scale.premiums[class_index]:,.2f}"
    if model.periods > 1:
        status += f", period {model.period[state] + 1} of {model.periods}"
        status += f", claims {model.claims[state].sum()}"
    if horizon:
        status += f", {horizon - model.year[state]} years left"
    kind_name = f"{model.kinds[kind].name} " if len(model.kinds) > 1 else ""
    event = "no accident" if kind < 0 else f"{kind_name}loss of {loss:,.2f}"
    if history is None:
        return printable(f"{status}: {event}\n")
    from bm_env.env.picture import picture  # Pillow is slow to import

    return picture(status, None if kind < 0 else event, history)
