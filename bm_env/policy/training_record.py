"""What a trained policy remembers of the observations that it was trained on."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

from bm_env.policy.observation import Observer

# Stable-Baselines3 saves a model's attributes with it, so the record survives `model.save` too.
# That holds for its `observation_space`, on which the environments leave theirs.
_ATTRIBUTE = "bm_env_trained_on"


@dataclass(frozen=True)
class TrainedOn:
    scenario: str  # its name
    observation: str  # the layout
    hide_history: bool
    columns: dict[str, object]  # by part of the observation: what its entries are measured in

    @classmethod
    def of(cls, observer: Observer) -> "TrainedOn":
        scenario = observer.scenario
        labels, horizon = "\n".join(scenario.scale.classes), int(scenario.driver.horizon or 0)
        meanings: dict[str, object] = {
            "class": hashlib.sha256(labels.encode()).hexdigest()[:16],
            "accident": None,
            "loss": float(f"{observer.unit:.9g}"),
            "kind": [kind.name for kind in scenario.model.kinds],
            "claims": list(scenario.scale.moves.shape[1:]),
            "period": int(scenario.model.periods),
            "years_left": horizon,
            "accidents": horizon,
        }
        columns = {name: meanings[name] for name in observer.columns}
        return cls(scenario.name, observer.layout, observer.hide_history, columns)

    def differences(self, observer: Observer) -> list[str]:
        """The parts of the observation that mean something else to this observer."""
        mine, theirs = self.columns, TrainedOn.of(observer).columns
        return [
            name
            for name in mine | theirs
            if name not in mine or name not in theirs or mine[name] != theirs[name]
        ]

    def attach_to(self, policy: object) -> None:
        setattr(policy, _ATTRIBUTE, asdict(self))

    @classmethod
    def kept_by(cls, policy: object) -> "TrainedOn | None":
        kept = getattr(policy, _ATTRIBUTE, None)
        return cls(**kept) if isinstance(kept, dict) else None

    @classmethod
    def shown_by_environment(cls, model: Any) -> "TrainedOn | None":
        """That of the environment whose observation space a model took, or which it holds."""
        if record := cls.kept_by(getattr(model, "observation_space", None)):
            return record
        try:
            env = model.get_env()
            return cls.of(env.get_attr("observer", 0)[0]) if env.has_attr("observer") else None
        except (AttributeError, EOFError, OSError):  # it holds none, or its workers have ended
            return None
