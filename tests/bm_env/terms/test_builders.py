import pytest
from helpers import SPAIN
from numpy.testing import assert_allclose

import bm_env
import solvers
from bm_env import InputError, load_scenario


def test_steps_and_back_to_the_top():
    scale = bm_env.step_scale([60, 80, 100, 130], down=2, up=2)
    assert scale.moves.tolist() == [[0, 2, 3], [0, 3, 3], [0, 3, 3], [1, 3, 3]]
    assert scale.entry == 2
    assert bm_env.top_scale([60, 80, 100]).moves.tolist() == [[0, 2], [0, 2], [1, 2]]


def test_a_rule_keeps_only_the_memory_that_matters():
    def rule(state, claims):
        return 0 if claims else min(state + 1, 9)

    scale = bm_env.rule_scale(rule, 0, lambda years: 60 if years >= 2 else 100, max_claims=1)
    assert scale.classes == ("60", "100/0", "100/1")
    assert scale.moves.tolist() == [[0, 1], [2, 1], [0, 1]]


def test_a_rule_without_end_is_refused():
    with pytest.raises(InputError, match="Cap the level"):
        bm_env.rule_scale(lambda state, claims: state + 1, 0, float, max_claims=1)


def test_a_rule_with_kinds_gives_the_moroccan_scale():
    def rule(state, claims):
        level = 100 + 20 * claims["material"] + 30 * claims["bodily"]
        if level > 100:
            return min(level, 250)
        return 90 if state in (90, 99) else 99 if state == 100 else 100  # 99: the second 100

    most = {"material": 8, "bodily": 6}
    scale = bm_env.rule_scale(rule, 100, lambda state: state + (state == 99), max_claims=most)
    preset = load_scenario("morocco")
    ruled = preset.replace(scale=scale, base_premium=500)
    assert_allclose(solvers.solve(ruled).values[0], solvers.solve(preset).values[0])
    assert load_scenario(ruled.to_dict()).to_dict() == ruled.to_dict()


def test_the_default_entry_does_not_depend_on_the_order():
    moves = [[4, 5], [3, 5], [2, 5], [1, 5], [1, 5]]
    scale = bm_env.Scale.from_table([100, 100, 90, 80, 70], moves, classes=[5, 4, 3, 2, 1])
    assert scale.classes[scale.entry] == "5"
    assert bm_env.top_scale(SPAIN.scale.levels).entry == 4
