"""A record, kept on a policy, of the observations that it was trained on."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bm_env.arrays import Floats
from bm_env.errors import warn
from bm_env.policy.observation import Layout, Observer
from bm_env.scenario.scenario import Scenario
from bm_env.terms.context import TRAITS, Range

# Stable-Baselines3 saves a model's attributes with it, so the record survives `model.save` too.
# That includes its `observation_space`, to which the environments attach their record.
_ATTRIBUTE = "bm_env_trained_on"
_TRAINING = "bm_env_training_started"  # identifies the call of `learn` that the record describes


@dataclass(frozen=True)
class TrainedOn:
    scenario: str  # its name
    observation: Layout
    hide_history: bool
    columns: dict[str, Any]  # by part of the observation: what its entries are measured in

    @classmethod
    def of(cls, observer: Observer) -> "TrainedOn":
        scenario = observer.scenario
        labels = "\n".join(scenario.scale.classes)
        horizon = int(scenario.driver.horizon or 0)
        meanings: dict[str, Any] = {
            "class": hashlib.sha256(labels.encode()).hexdigest()[:16],
            "accident": None,
            "loss": float(f"{observer.unit:.9g}"),
            "kind": [kind.name for kind in scenario.model.kinds],
            "claims": list(scenario.scale.moves.shape[1:]),
            "period": int(scenario.model.periods),
            "years_left": horizon,
            "accidents": horizon,
        }
        for name, span in observer.ranges.items():
            meanings[name] = {"low": span.low, "high": span.high}
        if "loss_factor" in observer.ranges:  # a factor on these losses
            meanings["loss_factor"] = meanings["loss_factor"] | {
                "sizes": _loss_quantiles(scenario).tolist()
            }
        columns = {name: meanings[name] for name in observer.columns}
        return cls(scenario.name, observer.layout, observer.hide_history, columns)

    def differences(self, observer: Observer) -> list[str]:
        """The parts of the observation that mean something else to this observer."""
        mine = self.columns
        theirs = TrainedOn.of(observer).columns
        return [
            name
            for name in mine | theirs
            if name not in TRAITS  # the observer takes those from `ranges_on`
            and (name not in mine or name not in theirs or mine[name] != theirs[name])
        ]

    @property
    def ranges(self) -> dict[str, Range]:
        """The context ranges that encoded the driver in training."""
        kept = {name: self.columns[name] for name in TRAITS if name in self.columns}
        return {name: Range(each["low"], each["high"]) for name, each in kept.items()}

    def shows_drivers_as(self, other: "TrainedOn") -> bool:
        return all(self.columns.get(name) == other.columns.get(name) for name in TRAITS)

    def ranges_on(self, scenario: Scenario) -> dict[str, Range]:
        """`ranges`, with loss factors on this scenario's losses."""
        ranges = self.ranges
        if span := ranges.get("loss_factor"):
            trained_sizes = np.array(self.columns["loss_factor"]["sizes"])
            current_sizes = _loss_quantiles(scenario)
            ratio = float(np.median(current_sizes) / np.median(trained_sizes))
            if current_sizes.shape != trained_sizes.shape or not np.allclose(
                current_sizes, ratio * trained_sizes, rtol=1e-6, atol=0
            ):
                warn(
                    "This severity distribution is not a rescaling of the one that the policy was "
                    "trained on. The policy sees the ratio of their medians as the loss factor, "
                    "which may mislead it."
                )
            ranges["loss_factor"] = Range(span.low / ratio, span.high / ratio)
        return ranges

    def attach_to(self, policy: object) -> None:
        setattr(policy, _ATTRIBUTE, asdict(self))

    def attach_to_model(self, model: object) -> None:
        """Attach the record after a completed training run, so that a later run can be detected."""
        self.attach_to(model)
        setattr(model, _TRAINING, getattr(model, "start_time", None))

    @classmethod
    def kept_by(cls, policy: object) -> "TrainedOn | None":
        kept = getattr(policy, _ATTRIBUTE, None)
        return cls(**kept) if isinstance(kept, dict) else None

    @classmethod
    def of_model(cls, model: object) -> "TrainedOn | None":
        """The record of a policy's latest training, as far as it is known."""
        of_environment = _environment_record(model)
        # The model has trained in its current environment if it has an observation from it.
        if of_environment and getattr(model, "_last_obs", None) is not None:
            return of_environment
        space = getattr(model, "observation_space", None)  # of its first environment
        return cls.kept_by(model) or cls.kept_by(space) or of_environment


def _environment_record(model: Any) -> TrainedOn | None:
    try:
        env = model.get_env()
        return TrainedOn.of(env.get_attr("observer", 0)[0]) if env.has_attr("observer") else None
    except (AttributeError, EOFError, OSError):  # the model has none, or its workers have ended
        return None


def may_be_outdated(model: object) -> bool:
    """Whether the model may have gone on learning in an environment that left no record."""
    if not hasattr(model, "start_time") or getattr(model, _TRAINING, ...) == model.start_time:
        return False
    return getattr(model, "_last_obs", None) is None or _environment_record(model) is None


def normaliser_of(model: Any) -> Any:
    """The `VecNormalize` through which a model sees its observations, or None."""
    layer = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    while layer is not None and not vars(layer).get("norm_obs"):
        layer = vars(layer).get("venv")
    return layer


def _loss_quantiles(scenario: Scenario) -> Floats:
    """Three quantiles of each kind's positive losses, which is enough to recognise a rescaling."""
    severities = [kind.severity for kind in scenario.model.kinds]
    tails = np.array([0.9013, 0.5013, 0.1013])  # these avoid an empirical distribution's steps
    return np.concatenate(
        [severity.exceeded(tails * severity.survival(np.zeros(1))) for severity in severities]
    )
