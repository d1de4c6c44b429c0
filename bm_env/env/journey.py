"""The past of an episode, which is kept only for pictures."""

from bm_env.env.dynamics import SingleMove
from bm_env.model.states import Model


class EpisodeHistory:
    """What a picture shows of an episode so far.

    Attributes:
        cost: The premiums and losses paid, without discounting.
        reported: Whether the last step's loss was reported, or None if it had no accident.
        class_change: The classes before and after the last step, or after the next renewal if
            the step reported a claim within the year. It is empty if they are the same.
    """

    def __init__(self, model: Model, class_index: int) -> None:
        self.model = model
        self.class_index = class_index
        self.cost = 0.0
        self.year = 1
        self.last_step = "the contract begins"
        self.reported: bool | None = None
        self.class_change: tuple[int, ...] = ()

    def add(self, move: SingleMove) -> None:
        model = self.model
        loss = float(move.loss)
        start = self.class_index
        self.reported = None
        self.last_step = "no accident"
        if move.kind >= 0:
            self.reported = loss > 0 and bool(move.reported or model.compulsory[move.kind])
            self.last_step = f"{'reported' if self.reported else 'paid'} a loss of {loss:,.2f}"
        paid = min(loss, model.deductible[move.before]) if self.reported else loss
        self.cost += model.premium[move.before] + paid
        if not model.period[move.after]:
            self.class_index = end = int(model.class_index[move.after])
            self.year += move.after < model.size
            verb = ", and stayed in" if end == start else ", and moved to"
        elif self.reported:
            end = int(model.within.renewal[model.position[move.after]])
            verb = ", which leads to"
        else:
            end = start
            verb = ""
        if verb:
            self.last_step += f"{verb} class {model.scenario.scale.classes[end]}"
        self.class_change = () if end == start else (start, end)
