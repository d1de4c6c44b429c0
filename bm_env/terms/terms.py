"""The parts of one problem, put together and checked. `Scenario` adds the model and file output."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from bm_env.errors import InputError, is_real, number, refuse_unknown, shown, warn
from bm_env.losses.given import as_severity
from bm_env.native import make_fields_native
from bm_env.terms.checks import check_context, check_driver, check_kinds, check_population
from bm_env.terms.context import TRAITS, Context, as_context
from bm_env.terms.kinds import resolve_kinds
from bm_env.terms.parts import Accidents, Driver, DriverType, Kind
from bm_env.terms.scale import Labels, Scale

Part = TypeVar("Part", bound="Terms | Kind | DriverType")

# Keys that say one thing in two ways: setting one clears the other.
ALTERNATIVE_KEYS = [
    ("frequency", "probability"),
    ("interest", "discount"),
    ("risk_aversion", "utility"),
]


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    scale: Scale
    accidents: Accidents
    losses: Any = None
    driver: Driver
    kinds: Sequence[Kind] = ()
    population: Sequence[DriverType] = ()
    name: str = "scenario"
    context: Context | None = None

    def __post_init__(self) -> None:
        make_fields_native(self)
        for key, kind in (("scale", Scale), ("accidents", Accidents), ("driver", Driver)):
            if not isinstance(getattr(self, key), kind):
                raise InputError(
                    f"{key} is {shown(getattr(self, key))}. Give a bm_env.{kind.__name__}."
                )
        if self.losses is not None:
            object.__setattr__(self, "losses", as_severity(self.losses))
        for key, part in (("kinds", Kind), ("population", DriverType)):
            given = getattr(self, key)
            parts = tuple(given) if isinstance(given, Iterable) else (None,)
            if not all(isinstance(each, part) for each in parts):
                raise InputError(f"{key} is {shown(given)}. Give a list of bm_env.{part.__name__}.")
            object.__setattr__(self, key, parts)
        check_kinds(self.scale, self.kinds, self.losses)
        check_driver(self.scale, self.accidents, self.driver, self.population)
        check_population(self.population)
        object.__setattr__(self, "context", as_context(self.context))
        if self.context is not None:
            check_context(self.context, self.accidents, self.driver, self.kinds, self.population)

    @property
    def continuous(self) -> bool:
        return self.accidents.periods == "continuous"

    @property
    def mixed(self) -> bool:
        """Whether the scenario describes a portfolio of drivers who differ."""
        return bool(self.population) or self.accidents.gamma_shape is not None

    @property
    def responding(self) -> float:
        """The share of the drivers who follow the optimal barriers. The rest report every loss."""
        weights = [each.weight for each in self.population]
        rational = [each.weight for each in self.population if each.rational]
        return sum(rational) / sum(weights) if weights else 1.0

    @property
    def traits(self) -> dict[str, float]:
        """The driver's frequency and loss factor: the middle of each range of a context."""
        ranges = self.context.ranges if self.context else {}
        middle = {name: float(span.at(0.5)) for name, span in ranges.items()}
        return {"frequency": self.accidents.rate, "loss_factor": 1.0} | middle

    def without_portfolio(self) -> Self:
        """The scenario of the one `driver` alone."""
        return self.replace(population=(), gamma_shape=None) if self.mixed else self

    def need_one_driver(self, purpose: str = "This") -> None:
        if self.context is not None:
            fixed = {name: f"{self.traits[name]:.3g}" for name in self.context.ranges}
            options = " ".join(f"--{name.replace('_', '-')} {x}" for name, x in fixed.items())
            keys = ", ".join(f"{name}={x}" for name, x in fixed.items())
            raise InputError(
                f"{purpose} is for one driver, and this scenario's context has a range of drivers. "
                f"Give one, such as {options}; in Python, scenario.replace({keys})."
            )

    def replace(self, **changes: Any) -> Self:
        """A copy with these `changes` to its fields, to those of its accidents or driver, or to the
        scale's `base_premium`, `deductibles` or `entry` (a label).

        `loss_factor` multiplies all losses. Giving it, or a frequency, removes the corresponding
        range from a context. `responding` makes that share of each type of driver follow the
        optimal barriers, and the rest report every loss.
        """
        refuse_unknown(changes, REPLACEABLE, "A scenario has no")
        if (share := changes.pop("responding", None)) is not None:
            changed = self.replace(**changes)
            types = _responding(changed.population, number("responding", share, 0, 1))
            return dataclasses.replace(changed, population=types)
        fixed = [name for name in (*TRAITS, "probability") if changes.get(name) is not None]
        if fixed and (context := as_context(changes.get("context", self.context))):
            changes["context"] = context.without(
                ["frequency" if name == "probability" else name for name in fixed]
            )
        if (factor := changes.pop("loss_factor", None)) is not None:
            factor = number("loss_factor", factor, *TRAITS["loss_factor"])
            return self.replace(**changes).with_losses_scaled(factor)
        for pair in ALTERNATIVE_KEYS:
            for key, alternative in (pair, pair[::-1]):
                if changes.get(key) is not None:
                    changes.setdefault(alternative, 0.0 if alternative == "risk_aversion" else None)
        if "entry" in changes:
            labels = Labels(changes.get("scale", self.scale).classes)
            changes["entry"] = labels.index(changes["entry"])
        for part, keys in _KEYS_OF_PARTS.items():
            own = {key: changes.pop(key) for key in keys if key in changes}
            if own:
                changes[part] = dataclasses.replace(changes.get(part, getattr(self, part)), **own)
        result = dataclasses.replace(self, **changes)
        _warn_of_overridden(self, result)
        return result

    @property
    def mean_loss(self) -> float:
        """The mean loss of an accident of any kind. It may be inf."""
        kinds = resolve_kinds(self.scale, self.kinds, self.losses)
        return sum(kind.share * kind.severity.expectation() for kind in kinds if kind.share)

    def with_losses_scaled(self, factor: float) -> Self:
        """A copy in which every loss is `factor` times as large. Band limits are unchanged."""

        def scaled(part: Part) -> Part:
            return dataclasses.replace(part, losses=part.losses and part.losses.scaled(factor))

        return dataclasses.replace(
            scaled(self),
            kinds=[scaled(kind) for kind in self.kinds],
            population=[scaled(each) for each in self.population],
        )


def _responding(population: Sequence[DriverType], share: float) -> list[DriverType]:
    """Split each type in two, after joining the types that differ only in whether they respond."""
    joined: dict[tuple[tuple[str, object], ...], DriverType] = {}
    for each in population or [DriverType(weight=1)]:
        traits = tuple((key, x if is_real(x) else id(x)) for key, x in each.changes().items())
        earlier = joined[traits].weight if traits in joined else 0
        joined[traits] = dataclasses.replace(each, weight=earlier + each.weight)
    if share == 1 and list(joined) == [()]:
        return []
    return [
        dataclasses.replace(each, weight=each.weight * part, rational=rational)
        for each in joined.values()
        for part, rational in ((share, True), (1 - share, False))
        if part
    ]


def _warn_of_overridden(before: Terms, after: Terms) -> None:
    """Warn if a setting has just changed but another part of the scenario overrides it."""

    def settings(terms: Terms) -> dict[str, object]:
        return vars(terms) | vars(terms.accidents) | vars(terms.driver)

    old = settings(before)
    new = settings(after)
    changed = {key for key in old.keys() & new.keys() if new[key] not in (None, old[key])}
    own_losses = after.kinds and all(kind.losses for kind in after.kinds)
    if "losses" in changed and "kinds" not in changed and own_losses:
        warn("The new losses have no effect, since every kind of claim has its own.")
    drawn = after.context and after.context.frequency and "context" not in changed
    if changed & {"frequency", "probability"} and drawn:
        warn("The new frequency has no effect, since the context draws its own.")
    if "loss_timing" in changed and after.continuous:
        warn("loss_timing has no effect in continuous time, where a loss is paid at once.")
    types = [each.changes().keys() for each in after.population if each.weight]
    for keys in (*ALTERNATIVE_KEYS, ("losses",)) if types and "population" not in changed else ():
        if (given := changed.intersection(keys)) and all(own & set(keys) for own in types):
            warn(
                f"{min(given)} has no effect on the portfolio, since every type in population has "
                "its own. It changes only the results for the one driver in [driver]."
            )


_KEYS_OF_PARTS = {
    "scale": ["base_premium", "deductibles", "entry"],
    "accidents": [field.name for field in dataclasses.fields(Accidents)],
    "driver": [field.name for field in dataclasses.fields(Driver)],
}
# The keys that `Scenario.replace` takes.
REPLACEABLE = (
    *(key for keys in _KEYS_OF_PARTS.values() for key in keys),
    *(field.name for field in dataclasses.fields(Terms)),
    "loss_factor",
    "responding",
)

# The keys whose values are objects, not numbers or words. A grid cannot vary them.
WHOLE_PARTS = ("scale", "accidents", "driver", "losses", "kinds", "population", "utility")
