"""An optional cover that a driver can buy for a year: no-claims protection, or another excess."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from bm_env import limits
from bm_env.arrays import Flags
from bm_env.errors import InputError, number, shown, whole
from bm_env.native import make_fields_native, native_list
from bm_env.terms.scale import Labels, Scale


@dataclass(frozen=True)
class Cover:
    """An option at each renewal. It changes the contract for that year only.

    Attributes:
        name: What results call it.
        price, loading: The premium becomes premium * (1 + loading) + price. Either may be negative.
        free_claims: This many claims in the year do not count. If the year has no others, the class
            moves as after a claim-free year, or stays where it is if the cover `freezes` it.
        deductible: It replaces the scale's deductible (excess).
        classes: The labels of the classes in which the cover is sold. By default it is sold in all.
    """

    name: str
    _: KW_ONLY
    price: float = 0.0
    loading: float = 0.0
    free_claims: int = 0
    freezes: bool = False
    deductible: float | None = None
    classes: Sequence[str | float] | None = None

    def __post_init__(self) -> None:
        make_fields_native(self)
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A cover's name is {shown(self.name)}. Give some text.")
        number("price", self.price, -limits.MONEY, limits.MONEY)
        number("loading", self.loading, -1, 100)
        whole("free_claims", self.free_claims, 0, 100)
        if self.freezes and not self.free_claims:
            raise InputError("freezes needs free_claims. Give the number of claims that are free.")
        if self.deductible is not None:
            number("deductible", self.deductible, 0, limits.MONEY)
        if self.classes is not None and not isinstance(self.classes, list):
            object.__setattr__(self, "classes", tuple(native_list(self.classes)))
        if self.classes is not None and not len(self.classes):
            raise InputError("classes is empty. Name some, or leave it out for all classes.")

    def is_sold(self, scale: Scale) -> Flags:
        """For each class of the `scale`, whether the cover is sold there."""
        if self.classes is None:
            return np.ones(len(scale), dtype=bool)
        labels = Labels(scale.classes)
        return np.isin(range(len(scale)), [at for x in self.classes for at in labels.at_level(x)])

    def applied_to(self, scale: Scale) -> Scale:
        """The `scale` as it is for a driver who buys the cover wherever it is sold."""
        sold = self.is_sold(scale)
        transition_rules = scale.moves
        levels = scale.levels * (1 + self.loading) + 100 * self.price / scale.base_premium
        if (levels[sold] < -1e-9).any():
            label = scale.classes[np.where(sold, levels, np.inf).argmin()]
            raise InputError(
                f"With the cover {shown(self.name)}, the premium of class {shown(label)} is below "
                "0. Give a smaller discount."
            )
        forgiven = np.arange(len(scale)) if self.freezes else transition_rules[:, 0]
        covered = np.column_stack(
            [transition_rules[:, 0], *[forgiven] * self.free_claims, transition_rules[:, 1:]]
        )
        uncovered = np.pad(transition_rules, [(0, 0), (0, self.free_claims)], "edge")
        deductibles = scale.deductibles if self.deductible is None else self.deductible
        return replace(
            scale,
            levels=np.where(sold, np.maximum(levels, 0), scale.levels),
            moves=np.where(sold[:, None], covered, uncovered),
            deductibles=np.where(sold, deductibles, scale.deductibles),
        )
