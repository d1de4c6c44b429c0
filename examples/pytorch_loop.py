"""Q-learning in a plain PyTorch loop, graded exactly.

Run this file or, from its folder: bm-env compare spain --agent pytorch_loop:learn --steps 2000000
"""

import gymnasium
import torch

import bm_env
import solvers


def learn(scenario, seed=0, steps=2_000_000, copies=512):
    torch.manual_seed(seed)
    options = {"exploring_starts": True, "max_episode_steps": 1, "autoreset_mode": "SameStep"}
    envs = gymnasium.make_vec("BonusMalus-v0", copies, scenario=scenario, **options)
    envs = bm_env.VectorShapedReward(envs)
    size, updates = envs.single_observation_space.shape[0], max(steps // copies, 1)
    net = torch.nn.Sequential(torch.nn.Linear(size, 64), torch.nn.Tanh(), torch.nn.Linear(64, 2))
    optimiser = torch.optim.Adam(net.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, updates)

    observations, _ = envs.reset(seed=seed)
    for _ in range(updates):
        actions = torch.randint(2, (copies,))
        values = net(torch.as_tensor(observations))[range(copies), actions]
        observations, rewards, terminated, _, info = envs.step(actions.numpy())
        with torch.no_grad():  # episodes are truncated after one step, so bootstrap from the end
            later = net(torch.as_tensor(info["final_obs"])).amax(1).numpy() * ~terminated
        targets = torch.as_tensor(rewards + envs.unwrapped.discount * later)
        optimiser.zero_grad()
        (values - targets).square().mean().backward()
        optimiser.step()
        schedule.step()
    return lambda batch: net(torch.as_tensor(batch)).argmax(1).numpy()


if __name__ == "__main__":
    grade = solvers.grade("spain", learn("spain"))
    print(f"barriers {grade.barriers.round(1)}, gain captured {grade.gain_captured:.1%}")
