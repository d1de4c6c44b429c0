"""Trains d3rlpy's conservative Q-learning on a Minari data set from `bm_env.to_minari`.

d3rlpy needs an older Gymnasium than bm-env does, so run this in an environment of its own:

    pip install d3rlpy "minari[hdf5]" pillow
    python d3rlpy_learner.py mine/spain-v0 policy.pt
"""

import sys

import d3rlpy
import minari
import numpy as np

dataset_id, out = sys.argv[1:]
dataset = minari.load_dataset(dataset_id)
episodes = list(dataset.iterate_episodes())
steps = d3rlpy.dataset.MDPDataset(
    observations=np.concatenate([each.observations[:-1] for each in episodes]),
    actions=np.concatenate([each.actions for each in episodes]),
    rewards=np.concatenate([each.rewards for each in episodes]),
    terminals=np.concatenate([each.terminations for each in episodes]),
    timeouts=np.concatenate([each.truncations & ~each.terminations for each in episodes]),
)

d3rlpy.seed(0)
learner = d3rlpy.algos.DiscreteCQLConfig(
    gamma=dataset.storage.metadata["bm_env"]["discount"],
    reward_scaler=d3rlpy.preprocessing.StandardRewardScaler(),
    encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
    learning_rate=1e-3,
    batch_size=256,
    target_update_interval=50,
).create()
learner.fit(
    steps, n_steps=3000, n_steps_per_epoch=1000, logger_adapter=d3rlpy.logging.NoopAdapterFactory()
)
learner.save_policy(out)  # as TorchScript, which needs only PyTorch
