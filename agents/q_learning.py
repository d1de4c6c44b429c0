"""Tabular Q-learning on binned losses: the textbook baseline."""

import io
import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from agents.benchmark_tracks.exploring_starts import (
    explore,
    exploring_env,
    loss_edges,
    table_size,
)
from agents.protocol import Settings, Trained, Watchers
from agents.scaling_record import keep_scaling, scaling_of
from bm_env import InputError, Observer, RewardScaling, Scenario, VectorShapedReward
from bm_env.arrays import Floats, Ints
from bm_env.errors import number, refuse_unknown
from bm_env.files.text import check_format
from bm_env.policy.situations import Situations
from bm_env.policy.training_record import TrainedOn

FORMAT = 1


class TablePolicy:
    """The greedy policy of a Q-table by state, kind, loss bin and action. Bin 0 is no accident."""

    def __init__(self, scenario: Scenario, edges: Floats, table: Floats) -> None:
        self.edges = edges
        self.table = table
        self._observer = Observer(scenario, "one-hot" if len(scenario.scale) <= 100 else "compact")
        self.observation_space = self._observer.space
        TrainedOn.of(self._observer).attach_to(self)

    def cells(self, seen: Situations) -> Ints:
        bins = np.where(seen.kind < 0, 0, self.edges.searchsorted(seen.loss).clip(1))
        return np.ravel_multi_index((seen.state, seen.kind, bins), self.table.shape[:3], "clip")

    def scaled_q_values(self, observations: ArrayLike) -> Floats:
        """The table's entries, in the rewards that it was trained on."""
        seen = self._observer.decode(observations)
        cells = self.cells(Situations(self._observer.states(seen), seen.kind, seen.loss))
        return self.table.reshape(-1, 2)[cells]

    def predict(self, observation: ArrayLike, *_: object, **__: object) -> tuple[Ints, None]:
        values = self.scaled_q_values(observation)
        # Holding an untried loss risks far more than reporting it.
        hold = (values[..., 0] > values[..., 1]) & (values[..., 0] != 0)
        return (~hold).astype(int), None

    def to_bytes(self) -> bytes:
        stream = io.BytesIO()
        record = json.dumps(vars(TrainedOn.kept_by(self)))
        scaling = scaling_of(self)
        np.savez_compressed(
            stream,
            format=FORMAT,
            edges=self.edges,
            table=self.table,
            trained_on=record,
            reward_scaling=json.dumps(scaling and asdict(scaling)),
        )
        return stream.getvalue()

    @classmethod
    def load(cls, path: Path, scenario: Scenario) -> "TablePolicy":
        with np.load(path) as file:
            check_format(file["format"].item(), FORMAT)
            edges = file["edges"]
            table = file["table"]
            record = json.loads(file["trained_on"].item()) if "trained_on" in file else None
            scaling = (
                json.loads(file["reward_scaling"].item()) if "reward_scaling" in file else None
            )
        if table.shape != (scenario.model.size, len(scenario.model.kinds), len(edges) + 1, 2):
            raise InputError("this table has other states. Give the scenario it was trained on.")
        policy = cls(scenario, edges, table)
        if scaling is not None:
            keep_scaling(policy, RewardScaling(**scaling))
        if record is not None:
            # The bins are in money, so another unit in the observation does no harm.
            record["columns"]["loss"] = TrainedOn.of(policy._observer).columns["loss"]
            TrainedOn(**record).attach_to(policy)
        return policy


class QLearning:
    def defaults(self, scenario: Scenario, changes: Mapping[str, object]) -> Settings:
        steps = int(np.clip(40_000 * table_size(scenario), 4_000_000, 40_000_000))
        settings: Settings = {"steps": steps, "copies": 4096, "episode_steps": 2, "bins": 48}
        settings |= {"rate_power": 0.7, "potential": False}
        refuse_unknown(changes, settings, "q-learning has no setting")
        return settings

    def learn(
        self, scenario: Scenario, seed: int, settings: Settings, watchers: Watchers
    ) -> Trained:
        steps = settings["steps"]
        done = 0
        num_envs = min(settings["copies"], max(steps // 256, 1))
        env = exploring_env(scenario, num_envs, settings["episode_steps"])
        model = scenario.model
        edges = loss_edges(env, settings["bins"])
        power = number("rate_power", settings["rate_power"], 0, 1)
        policy = TablePolicy(
            scenario, edges, np.zeros((model.size, len(model.kinds), len(edges) + 1, 2))
        )
        q_values = policy.table.reshape(-1, 2)
        flat = policy.table.reshape(-1)
        updates = np.zeros(len(flat))
        shaped = VectorShapedReward(env, settings["potential"])
        keep_scaling(policy, shaped.reward_scaling)
        for batch in explore(shaped, steps, seed, watchers.moves):
            next_q_values = q_values[policy.cells(batch.after)]
            next_values = np.where(
                batch.terminated, 0, np.maximum(next_q_values[:, 0], next_q_values[:, 1])
            )
            # Steps that share a cell make one update, toward their mean target.
            cells, index, count = np.unique(
                2 * policy.cells(batch.before) + batch.action,
                return_inverse=True,
                return_counts=True,
            )
            targets = np.bincount(index, batch.reward + env.discount * next_values) / count
            updates[cells] += 1
            flat[cells] += (targets - flat[cells]) * updates[cells] ** -power
            done += len(batch.action)
            watchers.policy(done, lambda: policy)
        return Trained(policy, done, settings)
