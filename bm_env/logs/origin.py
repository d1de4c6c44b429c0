"""What a log says of the scenario that it was recorded on, and the pooling of logs."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bm_env.arrays import frozen
from bm_env.errors import InputError, warn
from bm_env.logs.checks import loss_unit_in
from bm_env.logs.log import Log, check_is_log, refuse_unless_log_fits, stored_arrays
from bm_env.policy.observation import Observer
from bm_env.scenario.scenario import Scenario

# The arguments of `Log` besides its arrays.
Origin = dict[str, Any]
_FIELDS = "discount", "columns", "source", "fingerprint", "definition", "loss_unit"


def origin_of(scenario: Scenario, source: str) -> Origin:
    observer = Observer(scenario)
    return {
        "discount": float(scenario.model.discount),
        "columns": dict(observer.columns),
        "source": source,
        "fingerprint": fingerprint(scenario),
        "definition": json.dumps(scenario.to_dict()),
        "loss_unit": observer.unit,
    }


def fingerprint(scenario: Scenario) -> str:
    tables = {key: x for key, x in scenario.to_dict().items() if key not in ("format", "name")}
    as_floats = json.loads(json.dumps(tables), parse_int=float)  # 20 and 20.0 mean the same
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode()).hexdigest()[:16]


def check_origin(log: Log, scenario: Scenario) -> None:
    """Refuse a log that the scenario could not produce, and warn of one from another scenario."""
    ours = Observer(scenario)
    entry = scenario.scale.entry
    pairs = {
        "the observation's parts": (_widths(log.columns), _widths(ours.columns)),
        "the discount of a step": (f"{log.discount:.10g}", f"{scenario.model.discount:.10g}"),
        "the index of the entry class": (int(log.entries("class")[0, 0]), entry),
    }
    for what, (logged, own) in pairs.items():
        if logged != own:
            raise InputError(
                f"The log and the scenario differ in {what}: {logged} in the log, and {own} in the "
                "scenario. Give the scenario that the log was recorded on."
            )
    if log.fingerprint and log.fingerprint != fingerprint(scenario):
        warn(
            f"The log was recorded on another scenario than {scenario!r}, so the policy is learned "
            f"for that other one. The log's source is: {log.source}"
        )
    elif (unit := _loss_unit(log)) and not math.isclose(unit, ours.unit, rel_tol=1e-2):
        raise InputError(
            f"The log's losses are {unit / ours.unit:.4g} times those that its observations show "
            "in this scenario. Give the scenario that it was recorded on, and losses in its money."
        )


def _loss_unit(log: Log) -> float | None:
    return log.loss_unit or loss_unit_in(log.losses, log.entries("loss")[:, 0])


def _widths(columns: Mapping[str, slice]) -> dict[str, int]:
    return {name: each.stop - each.start for name, each in columns.items()}


def pooled_origin(origins: Sequence[Origin]) -> Origin:
    """The origin of several logs together. Logs of different scenarios are refused."""
    if len({bool(each.get("fingerprint")) for each in origins}) > 1:
        warn(
            "Some of the logs do not say which scenario they are of. They are taken to be of the "
            "same one as the others, though their accidents and premiums cannot be checked."
        )
    pooled = {}
    for name in _FIELDS:
        known = [x[name] for x in origins if x.get(name) not in (None, "")]
        if name == "source":
            pooled[name] = " ".join(dict.fromkeys(known))
        elif known:
            pooled[name] = known[0]
            if name != "definition" and not all(_agree(known[0], other) for other in known):
                raise InputError(
                    f"The logs differ in their {name}, so they are not of one scenario. Pool only "
                    "logs that were recorded on the same one."
                )
    return pooled


def _agree(one: object, other: object) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6)
    return one == other


def concatenate_logs(logs: Iterable[Log]) -> Log:
    """Pool `logs` of one scenario into one, in their order. Their policies may differ."""
    if isinstance(logs, Log | str) or not isinstance(logs, Iterable) or not (logs := list(logs)):
        raise InputError("There is no list of logs to pool. Give a list of one Log or more.")
    for log in logs:
        check_is_log(log)
    origin = pooled_origin([{name: getattr(log, name) for name in _FIELDS} for log in logs])
    refuse_unless_log_fits(sum(map(len, logs)), origin["columns"], "Pool fewer logs.")
    parts = [stored_arrays(x) | {"packed": x.packed, "next_packed": x.next_packed} for x in logs]
    return joined(parts, origin)


def joined(parts: Sequence[Mapping[str, Any]], origin: Origin) -> Log:
    """The log of these consecutive batches of arrays."""
    arrays = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    is_unknown = np.isnan(arrays["probabilities"])
    if is_unknown.any() and not is_unknown.all():
        warn(
            f"{is_unknown.sum():,} of the {len(is_unknown):,} steps have no probability, so the "
            "whole log has none. For importance sampling, keep the episodes that have them apart."
        )
        del arrays["probabilities"]
    fields: dict[str, Any] = {name: frozen(each) for name, each in arrays.items()}
    return Log(**fields, **origin)
