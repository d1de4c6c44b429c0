import contextlib
import copy
import warnings

import pytest
from helpers import DATA, SPAIN
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bm_env
import solvers
from bm_env import InputError, load_scenario
from bm_env.scenario.presets import PRESETS

TEXT = (DATA / "reference" / "spain.toml").read_text()


@pytest.mark.parametrize("name", PRESETS)
def test_show_prints_a_file_that_gives_the_same_answer(name, cli, tmp_path):
    (tmp_path / "mine.toml").write_text(cli("show", name)[0], encoding="utf-8")
    assert cli("solve", "mine.toml", "--json") == cli("solve", name, "--json")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "frequency",
            "frequncy",
            "accidents.frequncy is not a known key. Did you mean 'frequency'",
        ),
        ("[driver]", "[drivr]", "Did you mean 'driver'"),
        ("interest = 0.05", "interest = 0.05\nperiods = 2", "Move periods to [accidents]"),
        ("[4, 5]]", "[4, 6]]", "moves, in the row of class '5': there is no class '6'"),
        ("[4, 5]]", "[4, 5, 5]]", "moves, in the row of class '5': it has 3 entries"),
        (", [4, 5]]", "]", "moves has 4 entries and premiums has 5"),
        ("entry = 5", "entry = 9", "entry: there is no class '9'"),
        ("entry = 5", "deductibles = [1, 2]", "deductibles has 2 entries for 5 classes"),
        ("entry = 5", 'preset = "spain"', "does not go with preset"),
        ("[70,", "[nan,", "premiums[0] is nan"),
        ("[70,", "[true,", "premiums[0] is True"),
        ("0.08", "-1", "frequency is -1"),
        ("0.08", '"0.08"', "accidents.frequency is '0.08'. Give a number"),
        ("0.08", "0,08", "not valid TOML"),
        ("0.08", "0.08\nprobability = 0.1", "frequency and probability are both given"),
        ("0.08", "0.08\nperiods = 2.5", "periods is 2.5"),
        ("0.08", '0.08\nperiods = "monthly"', '"continuous"'),
        ("mean = 993", "mean = inf", "mean is inf"),
        ("mean = 993", "mean = 993\nshape = 2", "shape does not go with mean"),
        ('"exponential"', '"gamma"', "cv is missing"),
        ('"exponential"', '"gama"', "Did you mean 'gamma'"),
        ('distribution = "exponential"\nmean = 993', 'file = "no.csv"', "no.csv: cannot be read"),
        ("interest = 0.05", "interest = 0", "Give a horizon"),
        ("interest = 0.05", "", "interest is missing"),
        ("0.05", "0.05\nprior_strength = 3", "prior_strength needs a horizon"),
        ("0.05", '0.05\nloss_timing = "late"', "loss_timing cannot be 'late'"),
        (
            "0.08\n",
            "0.08\nperiods = 2\n[[population]]\nweight = 1\nrisk_aversion = 1\n",
            "periods = 1",
        ),
        ("0.05", '0.05\n[[kinds]]\nname = "a"\nup_to = 50', "shares add up to"),
        ("0.05", "0.05\n[[population]]\nfrequency = 1", "population[1].weight is missing"),
        ("[scale]", "format = 2\n[scale]", "Upgrade bm-env"),
    ],
)
def test_invalid_scenarios_name_the_file_the_key_and_the_mend(cli, tmp_path, old, new, words):
    assert old in TEXT
    (tmp_path / "bad.toml").write_text(TEXT.replace(old, new, 1))
    out, err = cli("solve", "bad.toml", code=2)
    assert not out and err.startswith("Error: bad.toml: ") and words in err and err.count("\n") == 1


def test_interest_of_5_is_warned_of():
    with pytest.warns(bm_env.InputWarning, match="For 5%, write 0.05"):
        SPAIN.replace(interest=5)


def test_what_only_python_can_state_is_not_written_as_a_file():
    with pytest.raises(InputError, match="only Python"):
        SPAIN.replace(losses=stats.expon()).to_toml()


def test_names_survive_being_written(tmp_path):
    scenario = SPAIN.replace(name='a "b"\\\n\x1b€', losses=[1.5, 1.5, 9])
    (tmp_path / "s.toml").write_text(scenario.to_toml(), encoding="utf-8")
    assert load_scenario(tmp_path / "s.toml").to_dict() == scenario.to_dict()


def test_a_preset_scale_takes_the_files_money():
    content = SPAIN.to_dict() | {"scale": {"preset": "brazil", "deductibles": 5}}
    assert_allclose(load_scenario(content).scale.premiums, [65, 70, 75, 80, 85, 90, 100])


FULL = load_scenario(DATA / "format_1" / "scenario.toml").to_dict()
JUNK = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        1,
        2,
        1e-300,
        1e300,
        10**400,
        float("nan"),
        "",
        "x",
        [],
        [[]],
        [1],
        {},
        {"a": 1},
    ]
)


@settings(max_examples=400)
@given(st.data(), JUNK)
def test_any_value_anywhere_solves_or_gets_our_own_error(data, junk):
    content = place = copy.deepcopy(FULL)
    while True:
        key = data.draw(
            st.sampled_from(list(place) if isinstance(place, dict) else range(len(place)))
        )
        if not isinstance(place[key], dict | list) or not data.draw(st.integers(0, 5)):
            break
        place = place[key]
    place[key] = junk
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (solvers.solve(content).barriers >= 0).all()
