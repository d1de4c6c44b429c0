"""Every public name takes an environment for a scenario, and NumPy's form of each argument."""

import dataclasses
import inspect
import re
import types
from functools import cache

import gymnasium
import numpy as np
import pytest
from helpers import ROOT, SPAIN
from reference_page import MODULES, SHOWN

import bm_env
import solvers
from agents.training import train
from bm_env import Accidents, Cover, Driver, DriverType, InputError, InputWarning, Kind

pytestmark = [
    pytest.mark.usefixtures("fewer_probes", "blank_pictures"),
    pytest.mark.filterwarnings("ignore::bm_env.InputWarning"),
]
SMALL = SPAIN.replace(frequency=0.25, interest=0.5, losses=bm_env.Gamma(2, 20))
UNKNOWN = SMALL.replace(horizon=3, prior_strength=2)
RANGED = SMALL.replace(horizon=3, periods=2, context={"frequency": [0.1, 1], "loss_factor": [1, 4]})
LAW = bm_env.Gamma(2, 20)
GRADING = {"policy": [10.0, 20, 30, 40, 50], "observation": "compact", "deterministic": True}
READING = {"decimal": ".", "encoding": "utf-8"}
OBSERVATION = [0, 1, 0, 0, 0, 1, 0.5]
ORACLE = solvers.oracle(SMALL)
TABLE = train("q-learning", SMALL, steps=256)
# Nothing is passed to these, or they only hold a result.
NO_INPUT = {"InputError", "InputWarning", "ConvergenceError", "Policy", "Chain", "Log"}
RESULTS = {"Oracle", "Trained"}  # a function makes these, and their methods take input
# These arguments are objects of ours, functions, or options that a test of their reader covers.
NO_NUMPY_FORM = {"progress", "utility", "label", "wrap", "watch", "ranges", "recipe", "sheet"}
NO_NUMPY_FORM |= {"vec_normalize", "scheduler", "context", "losses", "save_best", "callback"}


def log():
    return solvers.record(SMALL, "always", steps=20)


def written(name, text):
    with open(name, "w") as stream:
        stream.write(text)
    return name


def stored_log():
    bm_env.write_log(log(), "log.npz")
    return "log.npz"


def minari_set():
    pytest.importorskip("minari")
    bm_env.to_minari(log(), name := f"test/set-v{len(MINARI_SETS)}")
    MINARI_SETS.append(name)
    return name


MINARI_SETS = []


def later(function):
    """An argument that is made anew for each call."""
    return types.SimpleNamespace(make=function)


def environment():
    return gymnasium.make("BonusMalus-v0", scenario=SMALL)


# Calls that between them give every argument. All numbers are exact in float32.
CALLS = {
    "Accidents": [
        {"frequency": 0.25, "periods": 2, "gamma_shape": 1.5},
        {"probability": 0.25},
    ],
    "BarrierPolicy": [{"scenario": SMALL, "state_barriers": [[8.0]] * 5}],
    "Context": [{"frequency": [0.25, 0.5], "loss_factor": [1, 2]}],
    "Cover": [
        {"name": "c", "price": 1.5, "loading": 0.25, "free_claims": 1, "freezes": True},
        {"name": "c", "deductible": 2.5, "classes": (1, 2)},
        {"name": "c", "deductible": 2.5, "classes": 1},
    ],
    "Driver": [
        {"interest": 0.25, "risk_aversion": 2**-10, "loss_timing": "start"},
        {"discount": 0.5, "horizon": 3, "prior_strength": 2.5},
    ],
    "DriverType": [
        {"weight": 2, "rational": False, "frequency": 0.5, "interest": 0.25, "risk_aversion": 0.5}
    ],
    "Empirical": [{"amounts": [1.5, 4], "weights": [1, 3]}],
    "Exponential": [{"mean": 2.5}],
    **{name: [{"shape": 2, "scale": 2.5}] for name in ("Gamma", "Lomax", "Weibull")},
    "Lognormal": [{"mu": 2, "sigma": 0.5}],
    **{
        f"{x}.from_mean": [{"mean": 9, "cv": 1.5}]
        for x in ("Gamma", "Lognormal", "Lomax", "Weibull")
    },
    **{
        f"LossLaw.{name}": [{"self": LAW, "amount": np.array([1.5, 9])}]
        for name in ("survival", "partial_mean")
    },
    "LossLaw.exceeded": [{"self": LAW, "chance": [0.25, 0.5]}],
    "LossLaw.scaled": [{"self": LAW, "factor": 2.5}],
    "LossLaw.sample": [{"self": LAW, "rng": later(lambda: np.random.default_rng(0)), "count": 3}],
    "Kind": [
        {"name": "a", "share": 0.5, "above": 1.5, "up_to": 9, "claims": 2, "compulsory": True}
    ],
    "Observer": [{"scenario": UNKNOWN, "layout": "compact", "hide_history": True}],
    "Observer.encode": [
        {"self": bm_env.Observer(UNKNOWN), "class_index": [1, 2], "loss": 2.5, "accidents": 0},
        {"self": bm_env.Observer(RANGED), "class_index": 1, "loss": [0, 2.5], "kind": 0}
        | {"claims": 1, "period": 1, "years_left": 2, "frequency": 0.5, "loss_factor": 2},
    ],
    "Observer.decode": [{"self": bm_env.Observer(SMALL), "observations": [0, 1, 0, 0, 0, 1, 0.5]}],
    "BarrierPolicy.predict": [
        {"self": solvers.solve(SMALL), "observation": [0, 1, 0, 0, 0, 1, 0.5], "layout": "one-hot"}
    ],
    "Scale": [
        {"classes": ("a", "b"), "levels": [50, 100], "moves": [[0, 1], [0, 1]], "entry": 1}
        | {"base_premium": 2.5, "deductibles": 0.5, "kinds": ("x",)}
    ],
    "Scale.from_table": [
        {"premiums": [50, 100], "moves": [["a", "b"], ["a", "b"]], "classes": ["a", "b"]}
        | {"entry": "b", "base_premium": 2.5, "deductibles": [0, 1], "kinds": ["x"]},
        {"premiums": [50, 100], "moves": [[0.5, 1], [0.5, 1]], "classes": [0.5, 1], "entry": 0.5},
    ],
    "Scale.by_level": [{"self": SMALL.scale, "shares": [0.5, 0.25, 0.25, 0, 0]}],
    "Scenario": [
        {"scale": SMALL.scale, "accidents": SMALL.accidents, "driver": SMALL.driver, "name": "x"}
        | {"losses": [1.5, 9], "kinds": [Kind("a")], "population": [DriverType(weight=1)]}
    ],
    "Scenario.replace": [
        {"self": SMALL, "entry": 2, "deductibles": [0, 1, 2, 3, 4], "loss_factor": 2, "horizon": 2}
    ],
    "Scenario.with_losses_scaled": [{"self": SMALL, "factor": 2.5}],
    "ShapedReward": [{"env": later(environment), "potential": False}],
    "VectorShapedReward": [
        {"env": later(lambda: gymnasium.make_vec("BonusMalus-v0", 2)), "potential": False}
    ],
    "RegretMeter": [{"env": later(environment)}],
    "LogRecorder": [{"env": later(environment)}],
    "concatenate_logs": [{"logs": later(lambda: [log(), log()])}],
    "from_minari": [{"dataset_id": later(minari_set)}],
    "to_minari": [
        {
            "log": later(log),
            "dataset_id": later(lambda: minari_set().replace("set", "other")),
            "scenario": SMALL,
        }
    ],
    "load_scenario": [
        {"source": SMALL},
        {"source": "spain"},
        {"source": SMALL.replace(frequency=0.5, scale=bm_env.top_scale([50, 100])).to_dict()},
    ],
    "moroccan_scale": [{"surcharges": {"a": 20, "b": 32.5}, "cap": 150}],
    "random_scenario": [{"seed": 3}],
    "read_barriers": [
        {"path": later(lambda: written("b.csv", "barrier" + "\n1.5" * 5)), "scenario": SMALL}
        | READING
    ],
    "read_log": [{"path": later(stored_log)}],
    "write_log": [{"log": later(log), "path": "out.npz"}],
    "read_losses": [
        {"path": later(lambda: written("l.csv", "a,b\n1,2.5\n3,7")), "column": 2} | READING
    ],
    "read_scale": [
        {"path": later(lambda: written("s.csv", "class,premium,a,b\n1,50,1,2\n2,100,1,2"))}
        | {"levels": "percent", "level_column": 2, "move_columns": [3, 4], "base_premium": 2.5}
        | READING
    ],
    "rule_scale": [
        {"rule": lambda state, claims: min(claims, 2), "entry": 1, "max_claims": 2}
        | {"level": lambda state: 50 + 50 * state}
    ],
    "step_scale": [{"premiums": [50, 80, 100], "down": 1, "up": 2, "entry": 2, "max_claims": 3}],
    "top_scale": [{"premiums": [50, 80, 100], "down": 2, "entry": 2}],
    "advise": [
        {"scenario": SMALL.replace(periods=2, kinds=[Kind("a")]), "class_label": 2, "loss": 20.5}
        | {"month": 9, "claims": 1, "kind": "a", "premium": 150}
    ],
    "balance": [{"scenario": SMALL, "policy": GRADING["policy"]}],
    "chain": [{"scenario": SMALL, "years": 3} | GRADING],
    "choose_cover": [{"scenario": SMALL, "covers": [Cover("c", free_claims=1)]}],
    "design": [
        {
            "scenario": SMALL.replace(
                population=[DriverType(weight=1, frequency=x) for x in (0.1, 1)]
            )
        }
        | {"max_unreported": 0.75}
        | {"policy": "always", "shape": "linear", "rated": False, "lowest": 10, "highest": 400.5}
        | {"step": 50}
    ],
    "equilibrium_losses": [{"scenario": SMALL}],
    "design_rules": [
        {"scenario": SMALL.replace(gamma_shape=2), "policy": "always", "classes": [2, 3], "up": 1}
        | {"shape": "linear", "rated": False, "lowest": 50, "highest": 200, "step": 40}
        | {"max_unreported": 0.5}
    ],
    "project": [
        {"scenario": SMALL, "book": {1: 90, 5: 10.5}, "years": 2, "lapse": 0.25, **READING}
        | {"new_business": [0.25, 0, 0, 0, 0.5], "switch_to": "spain", "mapping": {1: 2, 5: 5}},
        {"scenario": SMALL, "book": {"bm": [1, 5, 2], "year": [1, 1, 2]}, "calibrate": False}
        | {"claims": None, "columns": {"class": "bm"}, "only": {"year": 1}, "exclude": {"bm": 5}},
    ],
    "fit": [
        {"scenario": SMALL, "distribution": "gamma", "net": False, **READING}
        | {"policies": {"bm": [1, 5], "exposure": [90, 50.5], "claims": [9, 7], "year": [1, 1]}}
        | {"claims": None, "columns": {"class": "bm"}, "only": {"year": 1}}
        | {"exclude": {}}
    ],
    "grade": [
        {"scenario": SMALL, **GRADING},
        {"scenario": SMALL, "policy": lambda x: x[:, -1] > 0.25, "trained_on": SMALL}
        | {"deterministic": True, "observation": "compact"},
    ],
    "grade_by_rollouts": [
        {"scenario": UNKNOWN, "policy": lambda x: x[:, -1] > 0.25, "episodes": 50, "seed": 3}
        | {"observation": "compact", "deterministic": True, "hide_history": True},
        {
            "scenario": SMALL,
            "policy": lambda x: x[:, -1] > 0.25,
            "episodes": 9,
            "trained_on": SMALL,
        },
    ],
    "oracle": [
        {"scenario": SMALL, "trained_on": RANGED.replace(horizon=None, periods=1)} | GRADING
    ],
    **{
        f"Oracle.{name}": [{"self": ORACLE, "observations": OBSERVATION}]
        for name in ("q_values", "values", "advantages")
    },
    **{
        f"Oracle.{name}": [{"self": ORACLE, "levels": [0.25, 0.5]}]
        for name in ("return_quantiles", "return_quantile_errors")
    },
    "Oracle.sample_observations": [{"self": ORACLE, "n": 9, "seed": 3}],
    "Oracle.critic_errors": [{"self": ORACLE, "values": lambda rows: rows[:, -1]}],
    "to_mdp": [{"scenario": SMALL, "bins": 4, "observation": "compact"}],
    "FiniteMDP.state_of": [{"self": solvers.to_mdp(SMALL, bins=4), "observations": OBSERVATION}],
    "RewardScaling": [
        {"scale": 2.5, "centre": -3, "potential": True, "floor": -9.5, "max_charge": 8}
        | {"stake": 2}
    ],
    "Critic": [{"policy": TABLE.policy, "scenario": SMALL, "scaling": bm_env.RewardScaling()}],
    **{
        f"{owner}.{name}": [{"self": thing, "observations": OBSERVATION}]
        for owner, thing in (("Critic", TABLE.critic), ("Trained", TABLE))
        for name in SHOWN[owner]
        if name != "critic"
    },
    "portfolio": [{"scenario": SMALL, **GRADING}],
    "price_of_not_knowing": [{"scenario": UNKNOWN}],
    "record": [{"scenario": SMALL, "steps": 50, "seed": 3, "epsilon": 0.25, **GRADING}],
    "sample": [
        {"scenario": SMALL, "n": 9, "method": "dual", "seed": 3, "max_years": 999} | GRADING
    ],
    "Samples.interval": [{"self": solvers.Samples(*[np.arange(3)] * 3), "level": 0.5}],
    "solve": [
        {"scenario": SMALL, "method": "value-iteration", "tolerance": 2**-20, "max_iterations": 99}
    ],
    **{
        name: [{"scenario": SMALL, "n": 9, "seed": 3, "max_years": 999} | GRADING]
        for name in ("cftp", "dual_cftp")
    },
    **{
        name: [
            {"scenario": SMALL, "start": [1, 2, 3, 4, 5.5], "history": True}
            | {"tolerance": 2**-20, "max_iterations": 99}
        ]
        for name in ("value_iteration", "policy_iteration")
    },
    "solve_drivers": [
        {"scenario": SMALL, "frequency": [0.25, 0.5], "interest": 0.25, "risk_aversion": 0}
    ],
    "study": [
        {"scenarios": SMALL, "vary": {"frequency": [0.25, 0.5], "periods": [2], "entry": ["2"]}},
        {"scenarios": [SMALL, "spain"]},
    ],
    "train": [
        {"agent": "lspi", "scenario": SMALL, "seed": 3, "plain": False, "track": "aided"}
        | {"steps": 500, "bins": 8}
    ],
    "load_policy": [
        {"path": later(lambda: written("b.csv", "barrier" + "\n1.5" * 5)), "scenario": SMALL}
    ],
    "BonusMalusVecEnv": [{"scenario": SMALL, "num_envs": 2, "shaped": True, "potential": False}],
    "RegretCallback": [
        {"scenario": SMALL, "every": 5, "observation": "compact", "deterministic": True}
        | {"episodes": 9}
    ],
    "calculator_page": [{"scenario": SMALL}],
    "run_suite": [
        {"agent": "lspi", "out": "suite", "track": "aided", "tasks": ["spain"], "seeds": [3]}
        | {"steps": 200, "workers": 1, "fresh": False}
    ],
    "evaluate": [
        {"estimator": ["wis"], "out": "evaluate", "tasks": "spain", "seeds": 1, "steps": 200}
        | {"workers": 1, "fresh": False}
    ],
    "run_experiment": [
        {"path": later(lambda: written("e.toml", 'scenarios = ["spain"]\nsteps = 200'))}
        | {"out": "sweep", "workers": 1, "fresh": False}
    ],
    "load_results": [{"folder": str(ROOT / "tests/data/format_1/results")}],
}
OWNERS = {name: module for module, names in MODULES.items() for name in names}
SHOWS_RESULTS = {"BarrierDQNPolicy", *MODULES["experiments.plots"]}


def public(name):
    owner, _, member = name.partition(".")
    thing = getattr(pytest.importorskip(OWNERS[owner]), owner)
    return getattr(thing, member) if member else thing


def takes_input(name):
    owner = name.partition(".")[0]
    if owner in NO_INPUT | SHOWS_RESULTS or name in {"LossLaw", *RESULTS}:
        return False
    thing = public(name)
    is_result = OWNERS[owner] == "solvers" and dataclasses.is_dataclass(thing)
    return callable(thing) and not is_result and bool(parameters(thing))


def parameters(function):
    function = function.__init__ if inspect.isclass(function) else function
    given = inspect.signature(function).parameters.values()
    return {each.name for each in given if "VAR" not in each.kind.name} - {"self"}


@pytest.mark.parametrize(
    "name", [*OWNERS, *(f"{owner}.{member}" for owner in SHOWN for member in SHOWN[owner])]
)
def test_every_argument_of_every_public_name_has_an_example(name):
    assert {*bm_env.__all__, *solvers.__all__} <= OWNERS.keys()
    if takes_input(name):
        given = {key for call in CALLS[name] for key in call}
        assert parameters(public(name)) - NO_NUMPY_FORM <= given


def numpy_form(value, integer, real):
    if isinstance(value, dict):
        return {np.str_(key): numpy_form(each, integer, real) for key, each in value.items()}
    if isinstance(value, list | tuple):
        mixed = len({isinstance(each, str) for each in value}) > 1
        return np.array(value, dtype=object if mixed else None)
    kinds = {bool: np.bool_, int: integer, float: real, str: np.str_}
    return kinds[type(value)](value) if type(value) in kinds else value


@cache
def environment_of(scenario, vector):
    make = gymnasium.make_vec if vector else gymnasium.make
    return make("BonusMalus-v0", scenario=scenario)


def environment_form(value, vector):
    if isinstance(value, list):
        return [environment_form(each, vector) for each in value]
    return environment_of(value, vector) if isinstance(value, bm_env.Scenario) else value


FORMS = {
    "64 bits": lambda value: numpy_form(value, np.int64, np.float64),
    "few bits": lambda value: numpy_form(value, np.int16, np.float32),
    "arrays without dimensions": lambda value: numpy_form(value, np.array, np.array),
    "an environment": lambda value: environment_form(value, False),
    "a vector environment": lambda value: environment_form(value, True),
}


INCIDENTAL = ("seconds", "source")


def described(value):
    """All that a result shows, with the types of its numbers."""
    if isinstance(value, bm_env.Scenario):
        return repr(value.to_dict()), value.to_toml()
    if isinstance(value, Accidents | Driver):
        return described(SMALL.replace(**{type(value).__name__.lower(): value})), repr(value)
    if isinstance(value, bm_env.Scale):
        return repr([value.classes, value.entry, value.kinds, value.recipe, value.moves.tolist()])
    if isinstance(value, bm_env.LossLaw):
        return repr(value.to_dict())
    if isinstance(value, bm_env.Observer):
        return value.layout, value.columns, described(value.scenario)
    if isinstance(value, solvers.Chain):
        return described([value.matrix, value.law_by_year])
    if isinstance(value, solvers.Oracle):
        return described([value.observer, value.occupancy])
    if hasattr(value, "is_capped"):
        return described(value.q_values(OBSERVATION))
    if hasattr(value, "toarray"):
        return described(value.toarray())
    if hasattr(value, "reset"):
        return repr(value.observation_space)
    if hasattr(value, "every"):
        return value.every, described(value.scenario)
    if dataclasses.is_dataclass(value):
        value = {key: x for key, x in vars(value).items() if key not in ("behaviour", "_market")}
    if isinstance(value, dict):
        return {str(key): described(each) for key, each in value.items() if key not in INCIDENTAL}
    if isinstance(value, list | tuple):
        return list(map(described, value))
    return (
        repr(value.tolist())
        if isinstance(value, np.ndarray)
        else re.sub(" at 0x.*", "", repr(value))
    )


def called(name, arguments, form):
    made = {
        key: x.make() if isinstance(x, types.SimpleNamespace) else x for key, x in arguments.items()
    }
    owner = made.pop("self", None)
    function = public(name) if owner is None else getattr(owner, name.partition(".")[2])
    return described(function(**{key: form(value) for key, value in made.items()}))


@pytest.mark.parametrize("name", CALLS)
def test_every_form_of_the_arguments_gives_one_answer(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    for arguments in CALLS[name]:
        expected = called(name, arguments, lambda value: value)
        for form, convert in FORMS.items():
            has_scenario = {"scenario", "scenarios", "source"} & arguments.keys()
            if has_scenario or "environment" not in form:
                assert called(name, arguments, convert) == expected, form


@pytest.mark.filterwarnings("error::bm_env.InputWarning")
@pytest.mark.parametrize("layout", ["one-hot", "compact"])
def test_a_function_is_shown_the_observations_of_the_environment(layout):
    env = gymnasium.make("BonusMalus-v0", scenario=SMALL, observation=layout)
    widths = set()

    def policy(observations):
        widths.add(observations.shape[1])
        return observations[:, -1] > 0.25

    solvers.sample(env, policy, 5)
    solvers.portfolio(env, policy)
    solvers.grade_by_rollouts(env, policy, episodes=9)
    assert widths == {env.observation_space.shape[0]}


def test_rollouts_hide_the_history_as_the_environment_does():
    for hidden in (False, True):
        env = gymnasium.make("BonusMalus-v0", scenario=UNKNOWN, hide_history=hidden)
        grade = solvers.grade_by_rollouts(env, lambda x: x[:, 6] > 0.25, episodes=9)
        assert grade.hide_history is hidden


def test_an_observer_unlike_its_environment_says_so_and_a_foreign_one_is_refused():
    with pytest.warns(InputWarning, match="env.unwrapped.observer"):
        bm_env.Observer(gymnasium.make("BonusMalus-v0", observation="compact"))
    with pytest.raises(InputError, match="shows no scenario"):
        solvers.sample(gymnasium.make("CartPole-v1"))


def test_a_solution_under_a_horizon_names_backward_induction():
    assert "backward induction" in repr(solvers.solve(UNKNOWN))
    assert "policy-iteration" in repr(solvers.solve(SMALL))


def test_an_environment_takes_a_numpy_seed():
    env = environment()
    assert env.reset(seed=np.int64(7))[1] == env.reset(seed=7)[1]
