"""A switch of scale: the new scenario, and the new class of each present one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

import bm_env
from bm_env.arrays import Flags, Floats, Ints
from bm_env.display import Column, Displayed, ShownCell, Table
from bm_env.errors import InputError, located, note, shown, warn
from bm_env.files.loading import ScenarioLike, load_scenario
from bm_env.scenario.presets import PRESETS
from bm_env.scenario.scenario import Scenario
from bm_env.terms.scale import Labels, Scale, default_entry
from solvers.insurer.design.rules import entry_on
from solvers.insurer.design.search import ranks_of

MappingRule = Literal["label", "nearest premium", "rank", "mapping"]

_YEARS_COMPARED = 10  # the claim-free years whose premiums choose among classes of one premium
_SAME_PREMIUM = 0.005


@dataclass(frozen=True, eq=False, repr=False)
class Switch(Displayed):
    """What a switch does on its first day. Arrays are by class of the present scale.

    Attributes:
        classes, policies: The present classes, and their policies in year 0.
        new_classes, premium, new_premium: Each class's new label, and its premium before and after.
        mapped_by: "label", "nearest premium", "rank" or "mapping".
        paying_more, paying_less: The numbers of policies whose premium rises or falls at once.
        mean_rise, mean_fall: By how much it does so, on average. They are NaN without any.
    """

    classes: tuple[str, ...]
    policies: Floats
    new_classes: tuple[str, ...]
    premium: Floats
    new_premium: Floats
    mapped_by: MappingRule

    def _moved(self, sign: int) -> tuple[float, float]:
        change = sign * (self.new_premium - self.premium)
        policies = self.policies * (change >= _SAME_PREMIUM)
        count = float(policies.sum())
        return count, float(policies @ change) / count if count else np.nan

    @property
    def paying_more(self) -> float:
        return self._moved(1)[0]

    @property
    def paying_less(self) -> float:
        return self._moved(-1)[0]

    @property
    def mean_rise(self) -> float:
        return self._moved(1)[1]

    @property
    def mean_fall(self) -> float:
        return self._moved(-1)[1]

    def _tabulated(self) -> Table:
        columns: dict[str, Column] = {"class": self.classes, "new class": self.new_classes}
        columns |= {"policies": self.policies, "premium": self.premium}
        columns |= {"new premium": self.new_premium, "change": self.new_premium - self.premium}
        rule = "as you gave" if self.mapped_by == "mapping" else f"by {self.mapped_by}"
        formats = dict.fromkeys(("premium", "new premium", "change"), ",.2f") | {"policies": ",.1f"}
        return Table("mapping", f"The classes are mapped {rule}.", columns, self.policies, formats)

    def _headline(self) -> dict[str, ShownCell]:
        return {name: getattr(self, name) for name in ("mapped_by", "paying_more", "paying_less")}


def switched(
    present: Scenario, switch_to: ScenarioLike | Scale, reading: Mapping[str, str | None]
) -> Scenario:
    """The present drivers on the new scale. `reading` holds the options for a table's file."""
    is_path = isinstance(switch_to, str | os.PathLike)
    if is_path and Path(switch_to).suffix.lower() not in ("", ".toml"):  # type: ignore[arg-type]
        base = present.scale.base_premium
        table = bm_env.read_scale(switch_to, base_premium=base, **reading)  # type: ignore[arg-type]
        return _on_table(present, table)
    if isinstance(switch_to, Scale):
        if switch_to.base_premium == Scale.base_premium:  # the default, so none was given
            return _on_table(present, replace(switch_to, base_premium=present.scale.base_premium))
        return present.replace(scale=switch_to)
    new = load_scenario(switch_to)
    if isinstance(switch_to, str) and switch_to in PRESETS and PRESETS[switch_to].illustrative:
        new = new.replace(base_premium=present.scale.base_premium)
    taken = "scale and deductibles"
    changes: dict[str, object] = {"scale": new.scale}
    if [kind.name for kind in new.kinds] != [kind.name for kind in present.kinds] and new.kinds:
        taken = "scale, deductibles and kinds of claim"
        changes |= {"kinds": new.kinds, "losses": present.losses or new.losses}
    note(
        f"The switch takes the {taken} of {switch_to if is_path else shown(new.name)}, at a base "
        f"premium of {new.scale.base_premium:,.6g}. The drivers and their accidents stay."
    )
    return present.replace(**changes)


def _on_table(present: Scenario, table: Scale) -> Scenario:
    """A table has no base premium. It may also lack deductibles and an entry class."""
    old = present.scale
    same_labels = set(table.classes) == set(old.classes)
    kept = f"the base premium of {old.base_premium:,.6g}"
    if old.deductibles.any() and not table.deductibles.any():
        if np.ptp(old.deductibles) and not same_labels:
            raise InputError(
                "The present deductibles go by class, and the new scale has none. Add them to it."
            )
        index = [old.classes.index(x) for x in table.classes] if same_labels else [0] * len(table)
        table = replace(table, deductibles=old.deductibles[index])
        kept += " and the deductibles"
    if table.entry == default_entry(table.levels, table.moves):
        table = replace(table, entry=entry_on(table, old))
    note(f"The new scale keeps {kept}. Its entry class is {table.classes[table.entry]}.")
    return present.replace(scale=table)


def corresponding(source: Scale, target: Scale) -> tuple[Ints, MappingRule]:
    """For each class of `source`, that of `target`: by label if all are there, else by premium."""
    places = {label: index for index, label in enumerate(target.classes)}
    if all(label in places for label in source.classes):
        return np.array([places[label] for label in source.classes]), "label"
    own, others = (_claim_free_premiums(scale) for scale in (source, target))
    nearest = []
    for premiums in own:
        gaps = np.abs(others - premiums).round(6)
        nearest.append(np.lexsort((gaps.sum(axis=1), gaps[:, 0]))[0])
    return np.array(nearest), "nearest premium"


def by_rank(source: Scale, target: Scale) -> Ints:
    """Best to best, worst to worst, and the classes between them in proportion."""
    own, others = ranks_of(source), ranks_of(target)
    wanted = own / max(own.max(), 1) * others.max()
    return np.array([np.abs(others - rank).argmin() for rank in wanted])


def warn_of_doubtful_mapping(old: Scale, new: Scale, index: Ints, rule: MappingRule) -> None:
    """Labels can run the other way on another scale, and its premiums can lie elsewhere."""
    before, after = ranks_of(old), ranks_of(new)[index]
    fix = "Give --mapping rank to keep each class's place, or give a table."
    if rule == "label":
        if (before - before.mean()) @ (new.levels[index] - new.levels[index].mean()) < -1e-9:
            warn(f"By label, the better classes move to the new scale's worse ones. {fix}")
        return
    levels = before.max() + 1
    merged = max(len(set(before[after == rank])) for rank in set(after))
    if merged > max(2, levels / 2, 2 * levels / len(new)):
        warn(f"By nearest premium, {merged} of the present levels fall into one new class. {fix}")


def _claim_free_premiums(scale: Scale) -> Floats:
    """(classes, years): the premiums from each class on, if no claim is made."""
    claim_free = scale.moves.reshape(len(scale), -1)[:, 0]
    reached = [np.arange(len(scale))]
    for _ in range(_YEARS_COMPARED):
        reached.append(claim_free[reached[-1]])
    return scale.premiums[np.transpose(reached)]


def mapped(old: Scale, new: Scale, mapping: Mapping[str, object], used: Flags) -> Ints:
    """The new class of each old one. Only a class that is not `used` may be left out."""
    old_labels = Labels(old.classes)
    new_labels = Labels(new.classes)
    index = np.full(len(old), -1)
    for label, target in mapping.items():
        with located("the present scale"):
            classes = old_labels.at_level(label)
        with located("the new scale"):
            index[classes] = new_labels.index(target)
    if gaps := [old.classes[at] for at in np.flatnonzero(used & (index < 0))]:
        listed = ", ".join(gaps[:10]) + (", ..." if len(gaps) > 10 else "")
        raise InputError(f"there is no new class for class {listed}. Add one for each.")
    return np.where(index < 0, corresponding(old, new)[0], index)


def lapse_on(new: Scale, lapse: Floats, index: Ints, policies: Floats) -> Floats:
    """A new class takes the mean lapse rate of the classes that `index` moves into it.

    The rates of the other new classes are interpolated by rank.
    """
    if not np.ptp(lapse):
        return np.full(len(new), lapse[0])
    note("Each new class takes the lapse rate of the policies that move into it, or lie near it.")
    weights = np.maximum(policies, 1e-12 * policies.sum())
    moved, leaving = (np.bincount(index, x, len(new)) for x in (weights, weights * lapse))
    ranks = ranks_of(new)
    filled = np.flatnonzero(moved)[ranks[moved > 0].argsort()]
    rates = np.interp(ranks, ranks[filled], leaving[filled] / moved[filled])
    return np.divide(leaving, moved, out=rates, where=moved > 0)
