"""`sample`, which picks one of the perfect samplers by its name."""

from typing import Literal, get_args

from bm_env.errors import choice
from bm_env.files.loading import ScenarioLike
from bm_env.policy.observation import Layout
from solvers.grader.policies import Gradable
from solvers.markov.cftp import cftp
from solvers.markov.draws import Progress, Samples
from solvers.markov.dual_cftp import dual_cftp

SamplingMethod = Literal["cftp", "dual"]
SAMPLING_METHODS: tuple[SamplingMethod, ...] = get_args(SamplingMethod)


def sample(
    scenario: ScenarioLike,
    policy: Gradable = "optimal",
    n: int = 10_000,
    *,
    method: SamplingMethod = "cftp",
    seed: int | None = None,
    max_years: int = 1 << 20,
    observation: Layout | None = None,
    deterministic: bool = True,
    progress: Progress | None = None,
) -> Samples:
    """Draw `n` exact samples from the stationary distribution of a `scenario`.

    `method` is "cftp", or "dual" for `dual_cftp`. `policy`, `seed`, `max_years`, `observation`,
    `deterministic` and `progress` are as in `cftp`.
    """
    sampler = cftp if choice("method", method, SAMPLING_METHODS) == "cftp" else dual_cftp
    return sampler(
        scenario,
        policy,
        n,
        seed=seed,
        max_years=max_years,
        observation=observation,
        deterministic=deterministic,
        progress=progress,
    )
