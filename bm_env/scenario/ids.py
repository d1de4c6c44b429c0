"""The scenario of each environment id. The results for a given id and seed never change."""

# The general id comes first. The next ones are ordered from easy to hard.
IDS: dict[str, dict[str, object]] = {
    "BonusMalus-v0": {"scenario": "spain"},
    "BonusMalusThreeClass-v0": {"scenario": "three_class"},
    "BonusMalusSpain-v0": {"scenario": "spain"},
    "BonusMalusLadder-v0": {"scenario": "ladder_5"},
    "BonusMalusBrazil-v0": {"scenario": "brazil"},
    "BonusMalusSwitzerland-v0": {"scenario": "switzerland"},
    "BonusMalusBelgium-v0": {"scenario": "belgium"},
    "BonusMalusUnknownRisk-v0": {"scenario": "spain_unknown_risk"},
    "BonusMalusFrance-v0": {"scenario": "france"},
    "BonusMalusMorocco-v0": {"scenario": "morocco"},
    "BonusMalusMoroccoProposed-v0": {"scenario": "morocco_proposed"},
    # The other tasks of the suite.
    "BonusMalusLadderSix-v0": {"scenario": "ladder_6"},
    "BonusMalusSwitzerlandFrequent-v0": {"scenario": "switzerland", "frequency": 0.6},
    "BonusMalusTaiwanFrequent-v0": {"scenario": "taiwan", "frequency": 1.2, "periods": 12},
    "BonusMalusBelgiumMonthly-v0": {"scenario": "belgium", "periods": 12},
    "BonusMalusDrivers-v0": {
        "scenario": "switzerland",
        "context": {"frequency": [0.05, 1.2], "loss_factor": [0.25, 4]},
    },
}
