"""Kinds of claim as the dynamics need them, each with its distribution restricted to its band."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bm_env.losses.distribution import LossLaw
from bm_env.terms.parts import Kind
from bm_env.terms.scale import Scale


@dataclass(frozen=True)
class ResolvedKind:
    name: str
    share: float  # of all accidents
    severity: LossLaw
    axis: int = 0  # the count of the scale that a report adds to
    claims: int = 1
    compulsory: bool = False


def resolve_kinds(
    scale: Scale, kinds: Sequence[Kind], losses: LossLaw | None, normalise: bool = True
) -> tuple[ResolvedKind, ...]:
    """Resolve each kind's share and severity. A scenario that lists no kinds has one."""
    resolved = []
    for kind in kinds or [Kind("accident")]:
        severity = kind.losses or losses
        share = kind.share
        assert severity is not None
        if kind.above > 0 or kind.up_to is not None:
            up_to = np.inf if kind.up_to is None else kind.up_to
            tails = severity.survival(np.array([kind.above, up_to]))
            inside = float((tails[0] if kind.above else 1) - tails[1])  # losses of 0 count too
            share *= inside
            if inside > 0:
                severity = severity.band(kind.above, up_to)
        axis = scale.kinds.index(kind.name) if scale.kinds else 0
        resolved.append(
            ResolvedKind(kind.name, share, severity, axis, kind.claims, kind.compulsory)
        )
    total = sum(kind.share for kind in resolved) if normalise else 1
    return tuple(replace(kind, share=kind.share / total) for kind in resolved)
