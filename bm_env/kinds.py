"""Kinds of claim as the dynamics need them, with bands cut out of their laws."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bm_env.losses import LossLaw

if TYPE_CHECKING:
    from bm_env.scenario import Scenario


@dataclass(frozen=True)
class ResolvedKind:
    name: str
    share: float  # of all accidents
    law: LossLaw
    axis: int = 0  # the count of the scale that a report adds to
    claims: int = 1
    compulsory: bool = False


def resolve_kinds(scenario: "Scenario", normalise: bool = True) -> tuple[ResolvedKind, ...]:
    """A scenario that states no kinds has one."""
    if not scenario.kinds:
        return (ResolvedKind("accident", 1.0, scenario.losses),)
    kinds = []
    for kind in scenario.kinds:
        law, share = kind.losses or scenario.losses, kind.share
        if kind.above > 0 or kind.up_to is not None:
            up_to = np.inf if kind.up_to is None else kind.up_to
            tails = law.survival(np.array([kind.above, up_to]))
            inside = float((tails[0] if kind.above else 1) - tails[1])  # losses of 0 count too
            share *= inside
            if inside > 0:
                law = law.band(kind.above, up_to)
        axis = scenario.scale.kinds.index(kind.name) if scenario.scale.kinds else 0
        kinds.append(ResolvedKind(kind.name, share, law, axis, kind.claims, kind.compulsory))
    total = sum(kind.share for kind in kinds) if normalise else 1
    return tuple(replace(kind, share=kind.share / total) for kind in kinds)
