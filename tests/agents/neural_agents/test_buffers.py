import numpy as np
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.buffers import RolloutBuffer

from agents.neural_agents.buffers import AccidentReplay, AccidentRollouts

SPACES = spaces.Box(0, 100, (3,)), spaces.Discrete(2)
COPIES = 3


def steps(rng, count):
    """Observations of the accident flag, the step and the copy; rewards; and episode ends."""
    time, copy = np.mgrid[: count + 1, :COPIES]
    seen = np.dstack([rng.random(time.shape) < 0.2, time, copy]).astype(np.float32)
    return seen, rng.normal(size=(count, COPIES)), rng.random((count, COPIES)) < 0.15


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 12), st.integers(1, 30))
def test_a_return_runs_to_the_next_accident_or_end(seed, count, longest, rows):
    rng = np.random.default_rng(seed)
    seen, rewards, ends = steps(rng, count)
    cut = rng.random(ends.shape) < 0.5
    buffer = AccidentReplay(
        rows * COPIES, *SPACES, n_envs=COPIES, flag=0, longest=longest, gamma=0.9
    )
    for t in range(count):
        infos = [{"TimeLimit.truncated": each} for each in cut[t] & ends[t]]
        buffer.add(seen[t], seen[t + 1], np.zeros(COPIES), rewards[t], ends[t], infos)
    batch = buffer.sample(40)
    for row, (_, first, copy) in enumerate(batch.observations.int().tolist()):
        last = first
        while last + 1 < min(count, first + min(longest, rows)):
            if ends[last, copy] or seen[last + 1, copy, 0]:
                break
            last += 1
        total = sum(0.9 ** (t - first) * rewards[t, copy] for t in range(first, last + 1))
        got = batch.rewards[row], batch.discounts[row], batch.dones[row]
        expected = total, 0.9 ** (last + 1 - first), ends[last, copy] and not cut[last, copy]
        np.testing.assert_allclose(torch.cat(got), expected, atol=1e-5)
        assert batch.next_observations[row].tolist() == seen[last + 1, copy].tolist()
    if count <= rows and seen[:-1, :, 0].any():
        assert batch.observations[:20, 0].all()


def test_values_and_advantages_have_their_own_lambdas():
    seen, rewards, ends = steps(np.random.default_rng(0), 40)
    shared = {"gamma": 0.9, "n_envs": COPIES}
    ours = AccidentRollouts(40, *SPACES, gae_lambda=0, flag=0, value_lambda=0.8, **shared)
    short, long = (RolloutBuffer(40, *SPACES, gae_lambda=x, **shared) for x in (0, 0.8))
    for buffer in (ours, short, long):
        for t in range(40):
            values = torch.as_tensor(rewards[-t])
            buffer.add(seen[t], np.zeros(COPIES), rewards[t], ends[t], values, values)
        buffer.compute_returns_and_advantage(torch.ones(COPIES), ends[0])
    np.testing.assert_array_equal(ours.returns, long.returns)
    np.testing.assert_array_equal(ours.advantages, short.advantages * seen[:-1, :, 0])
    epoch = torch.cat([batch.observations for batch in ours.get(16)])
    assert len(epoch.unique(dim=0)) == len(epoch) < 80
    assert epoch[:, 0].sum() == seen[:-1, :, 0].sum()
