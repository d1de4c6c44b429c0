"""An agent for the bare track. From this folder: bm-env suite --agent cautious:learn --track bare

While learning, it reports every loss and records which state follows a claim or a claim-free step.
Its policy holds any loss below the premiums that a claim would add if no other accident followed.
"""

from functools import cache

import numpy as np


def learn(make_env, seed, steps):
    env = make_env()
    flag, entry = env.columns["accident"].start, env.columns["loss"].start
    end = env.columns.get("kind", env.columns["loss"]).stop

    def state_of(observation):  # the observation without the accident's entries
        return observation[:flag].tobytes() + observation[end:].tobytes()

    premium, after_quiet, after_claim, unit = {}, {}, {}, 1.0
    observation, info = env.reset(seed=seed)
    for _ in range(steps):
        state, hit = state_of(observation), observation[flag]
        if hit:
            unit = info["loss"] / np.expm1(observation[entry])  # the entry is log(1 + loss / unit)
        observation, reward, terminated, truncated, info = env.step(1)
        if hit:
            after_claim[state] = state_of(observation)
        else:
            premium[state], after_quiet[state] = -reward, state_of(observation)
        if terminated or truncated:
            observation, info = env.reset()

    @cache
    def barrier(state):
        held, claimed, extra = after_quiet.get(state), after_claim.get(state), 0.0
        for step in range(1000):
            if held == claimed or held not in premium or claimed not in premium:
                break
            extra += env.discount**step * (premium[claimed] - premium[held])
            held, claimed = after_quiet[held], after_quiet[claimed]
        return extra

    return lambda batch: unit * np.expm1(batch[:, entry]) > [barrier(state_of(x)) for x in batch]
