"""Builds bonus-malus scales from their transition rules."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bm_env import limits
from bm_env.arrays import Floats, Ints, unmasked
from bm_env.errors import InputError, number, shown, whole
from bm_env.native import native, native_throughout
from bm_env.terms.scale import (
    Labels,
    Scale,
    check_table_size,
    default_entry,
    default_labels,
    label_of,
)

State = TypeVar("State", bound=Hashable)

_MAX_RULE_STATES = 200_000


def step_scale(
    premiums: Sequence[float] | Floats,
    *,
    down: int = 1,
    up: int = 1,
    entry: int | None = None,
    max_claims: int = 30,
) -> Scale:
    """A bonus-malus scale with classes 1..n and transition rules of fixed step sizes.

    A driver moves `down` classes after a claim-free year, and `up` classes for each claim, counting
    at most `max_claims` claims. `premiums` are the levels, starting with the best class. `entry` is
    the label of the entry class.
    """
    labels = default_labels(whole("the number of premiums", len(premiums)))
    top = len(labels) - 1
    down = min(whole("down", down, 0), top)
    up = min(whole("up", up), top + 1)
    counts = min(max(math.ceil(top / up), 1), whole("max_claims", max_claims))
    check_table_size(len(labels) * (counts + 1))
    steps = np.array([-down, *range(up, up * counts + 1, up)], dtype=np.int32)
    transition_rules = np.clip(np.arange(top + 1, dtype=np.int32)[:, None] + steps, 0, top)
    levels = np.asarray(unmasked(premiums), dtype=float)
    scale = Scale(labels, levels, transition_rules, 0)  # which checks the levels
    start = (
        default_entry(levels, transition_rules) if entry is None else Labels(labels).index(entry)
    )
    return replace(scale, entry=start)


def top_scale(
    premiums: Sequence[float] | Floats, *, down: int = 1, entry: int | None = None
) -> Scale:
    """A bonus-malus scale with classes 1..n, in which any claim sends the driver to class n.

    A driver moves `down` classes after a claim-free year. `premiums` are the levels, starting with
    the best class. `entry` is the label of the entry class.
    """
    return step_scale(premiums, down=down, up=len(premiums), entry=entry)


def rule_scale(
    rule: Callable[[State, Any], State],
    entry: State,
    level: Callable[[State], float],
    *,
    max_claims: int | Mapping[str, int],
    label: Callable[[State], object] | None = None,
) -> Scale:
    """A scale from a transition rule with memory, using the fewest classes that keep it Markov.

    Args:
        rule: `rule(state, claims)` gives next year's state: any hashable value.
        entry: A new driver's state. The scale contains the states reachable from it.
        level: A state's premium level.
        max_claims: The yearly count past which more claims change nothing. As a mapping from
            the names of kinds to such counts, it makes `claims` a dict of counts by kind.
        label: A state's name; by default its level. Classes that share one get /0, /1, ...
    """
    kinds = tuple(max_claims) if isinstance(max_claims, Mapping) else ()
    max_counts = max_claims.values() if isinstance(max_claims, Mapping) else [max_claims]
    shape = [whole("max_claims", count) + 1 for count in max_counts]
    check_table_size(math.prod(shape))
    claim_counts = itertools.product(*map(range, shape))
    yearly_claims = [
        dict(zip(kinds, counts, strict=True)) if kinds else counts[0] for counts in claim_counts
    ]

    entry = native(entry)
    states = [entry]
    index = {entry: 0}
    rows = []
    for state in states:  # grows as new states are met
        if len(states) > min(_MAX_RULE_STATES, limits.MOVES // len(yearly_claims)):
            raise InputError(
                f"The rule reaches over {len(states) - 1:,} states, such as {shown(state)}. "
                "Cap the level and the memory."
            )
        reached = [rule(state, claims) for claims in yearly_claims]
        for target in reached:
            if target not in index:
                index[target] = len(states)
                states.append(target)
        rows.append([index[target] for target in reached])

    levels = np.array([number(f"the level of {shown(s)}", level(s)) for s in states])
    names = np.array([label_of((label or level)(state)) for state in states])
    transition_rules = np.array(rows)
    signature = np.column_stack([levels, np.unique(names, return_inverse=True)[1]])
    group = _equivalent_states(
        np.unique(signature, axis=0, return_inverse=True)[1].ravel(), transition_rules
    )
    try:
        order = sorted(range(len(states)), key=lambda i: (levels[i], states[i]))
    except TypeError:  # states that cannot be compared stay in the order they were met
        order = sorted(range(len(states)), key=lambda i: levels[i])
    kept = np.array(order)[np.sort(np.unique(group[order], return_index=True)[1])]
    position = np.argsort(group[kept])[group]
    table = position[transition_rules[kept]].reshape(len(kept), *shape)
    return Scale(
        _numbered(names[kept].tolist()), levels[kept], table, int(position[0]), kinds=kinds
    )


def _equivalent_states(group: Ints, transition_rules: Ints) -> Ints:
    """Split groups until their members' futures agree, in n log n steps (Hopcroft, 1971)."""
    # The cells of the table, sorted by their target.
    arrivals = np.argsort(transition_rules, axis=None, kind="stable")
    ends = np.cumsum(
        np.bincount(transition_rules.ravel(), minlength=len(transition_rules))
    ).tolist()
    starts = [0, *ends]
    group_of = group.tolist()
    members: list[set[int]] = [set() for _ in range(max(group_of) + 1)]
    for state, index in enumerate(group_of):
        members[index].add(state)

    waiting = list(range(len(members)))
    while waiting:
        predecessors = defaultdict(list)  # by the year's claims
        for target in members[waiting.pop()]:
            for cell in arrivals[starts[target] : ends[target]].tolist():
                source, claims = divmod(cell, transition_rules.shape[1])
                predecessors[claims].append(source)
        for sources in predecessors.values():
            by_group = defaultdict(set)
            for source in sources:
                by_group[group_of[source]].add(source)
            for index, part in by_group.items():
                if len(part) == len(members[index]):
                    continue
                # Only the smaller half needs a new number, and a place in the queue.
                smaller = part if 2 * len(part) <= len(members[index]) else members[index] - part
                members[index] -= smaller
                for state in smaller:
                    group_of[state] = len(members)
                waiting.append(len(members))
                members.append(smaller)
    return np.array(group_of)


def _numbered(names: list[str]) -> tuple[str, ...]:
    count = Counter(names)
    turn = {name: itertools.count() for name in count}
    return tuple(name if count[name] == 1 else f"{name}/{next(turn[name])}" for name in names)


def moroccan_scale(surcharges: Mapping[str, float], cap: float) -> Scale:
    """The Moroccan scale: level 100 plus the `surcharges` of last year's claims, or a bonus of 90.

    There is one class at level 90 and two at 100. Each combination of claims within `cap` has a
    malus class, labelled by its level and claim counts. A combination over the cap leads to the
    highest class that has only claims of the kind with the largest surcharge. Claim-free years lead
    from a malus class to 100/1, 100/2 and then 90. New drivers enter at 100/1.
    """
    whole("the number of surcharges", len(surcharges), 1, limits.KINDS)
    steps = np.array([number(f"surcharges.{k}", x, 1e-6) for k, x in surcharges.items()])
    max_surcharge = number("cap", cap, 100 + steps.max(), 1e9) - 100 + 1e-9
    shape = [int(max_surcharge / step) + 2 for step in steps]  # the last count is over the cap
    check_table_size(math.prod(shape) * max(*shape, len(shape)))
    claim_counts = np.indices(shape).reshape(len(shape), -1).T
    within = np.flatnonzero(claim_counts @ steps <= max_surcharge)[1:]
    check_table_size((len(within) + 3) * len(claim_counts))
    # Grouped by the kinds involved, as in the paper's tables, and by level within a group.
    involved = (claim_counts[within] > 0) @ 2 ** np.arange(len(steps))
    within = within[np.lexsort([claim_counts[within] @ steps, involved])]

    costliest_kind = int(steps.argmax())
    at_cap = [shape[kind] - 2 if kind == costliest_kind else 0 for kind in range(len(steps))]
    reached = np.full(len(claim_counts), -1, dtype=np.int32)
    reached[within] = 3 + np.arange(len(within))
    reached[reached < 0] = reached[np.ravel_multi_index(at_cap, shape)]
    transition_rules = np.tile(reached, (len(within) + 3, 1))
    transition_rules[:, 0] = [0, 2, 0] + [1] * len(within)

    malus = 100 + claim_counts[within] @ steps
    labels = [
        f"{level:g}/{'+'.join(map(str, counts))}"
        for level, counts in zip(malus, claim_counts[within], strict=True)
    ]
    return Scale(
        ("90", "100/1", "100/2", *labels),
        np.concatenate([[90, 100, 100], malus]),
        transition_rules.reshape(-1, *shape),
        entry=1,
        kinds=tuple(surcharges),
        recipe=native_throughout({"surcharges": dict(surcharges), "cap": cap}),
    )
