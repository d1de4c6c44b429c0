import numpy as np
import pytest
from helpers import SPAIN, table
from numpy.testing import assert_allclose
from scipy import integrate

import bm_env
import solvers
from bm_env import InputError, Observer, load_scenario

OBSERVER = Observer(SPAIN)


def test_the_scale_of_grades():
    optimal, always = (solvers.grade("spain", name) for name in ("optimal", "always"))
    assert (optimal.regret, optimal.gain_captured) == (0, 1)
    assert always.gain_captured == 0
    assert always.regret == pytest.approx(4.03, abs=0.005)


@pytest.mark.parametrize("name", ["spain", "ladder_6", "spain_unknown_risk", "morocco"])
def test_a_threshold_in_a_black_box_gets_the_grade_of_its_barriers(name):
    scenario = load_scenario(name)
    policy = bm_env.BarrierPolicy(scenario, 1.3 * solvers.solve(scenario).state_barriers)
    boxed, open_ = solvers.grade(name, lambda x: policy.predict(x)[0]), solvers.grade(name, policy)
    assert boxed.regret == pytest.approx(open_.regret, rel=1e-5)
    assert_allclose(boxed.barriers, open_.barriers, rtol=1e-6)


@pytest.mark.parametrize(
    "chance",
    [
        lambda loss: 1 / (1 + np.exp(-(loss - 70) / 15)),
        lambda loss: 1.0 * (((loss > 30) & (loss < 45)) | (loss > 200)),
        lambda loss: 0.25 + 0 * loss,
    ],
)
def test_any_policy_against_quadrature(chance):
    def integral(function):
        parts = zip([0, 30, 45, 200], [30, 45, 200, np.inf], strict=True)
        return sum(
            integrate.quad(lambda x: function(x) * np.exp(-x / 993) / 993, *p)[0] for p in parts
        )

    report, held = integral(chance), integral(lambda x: x * (1 - chance(x)))
    accident, matrix = SPAIN.accidents.per_year, np.zeros((5, 5))
    matrix[range(5), [0, 0, 1, 2, 3]] = 1 - accident * report
    matrix[:, 4] += accident * report
    values = np.linalg.solve(
        np.eye(5) - matrix / 1.05, SPAIN.scale.premiums + accident * held / 1.05
    )

    grade = solvers.grade(SPAIN, lambda seen: chance(OBSERVER.decode(seen).loss))
    assert_allclose(grade.values, values, rtol=1e-7)
    assert_allclose(grade.barriers, -993 * np.log(report), rtol=1e-5)


def test_on_an_empirical_law_the_barrier_is_where_the_policy_switches():
    scenario = SPAIN.replace(losses=[10, 40, 40, 40, 500])
    observer = Observer(scenario)
    grade = solvers.grade(scenario, lambda seen: observer.decode(seen).loss > 123)
    assert_allclose(grade.barriers, 123, rtol=1e-6)
    assert grade.integration_error == 0
    assert_allclose(grade.values, solvers.grade(scenario, [40] * 5).values)


def test_a_loss_equal_to_the_barrier_is_held():
    scenario = SPAIN.replace(losses=[1128.12])
    policy = bm_env.BarrierPolicy(scenario, np.full((5, 1), 1128.12))
    assert policy.predict(Observer(scenario).encode(0, [1128.12, 1128.13]))[0].tolist() == [0, 1]
    assert_allclose(solvers.grade(scenario, policy).values, solvers.grade(scenario, "never").values)
    assert solvers.chain(scenario, policy).stationary[0] == 1


def test_holding_far_out_in_a_heavy_tail_costs_without_bound():
    scenario = SPAIN.replace(losses=bm_env.Lognormal(5, 1), risk_aversion=0.001)
    observer = Observer(scenario)

    def policy(seen):
        loss = observer.decode(seen).loss
        return (loss > 80) & (loss < 1e12)

    assert solvers.grade(scenario, policy).regret == np.inf


def test_no_gain_is_said_and_not_divided_by():
    grade = solvers.grade(table([100], [[1, 1]]), "never")
    assert grade.gain == 0 and grade.gain_captured is None and grade.regret > 0


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ([1, 2], "5 barriers"),
        ([1, 2, np.nan, 4, 5], "NaN"),
        ("alwyas", "always"),
        (lambda seen: seen, "one probability"),
        (lambda seen: np.full(len(seen), 2), "from 0 to 1"),
        (solvers.solve("brazil"), "other classes"),
    ],
)
def test_bad_policies(policy, words):
    with pytest.raises(InputError, match=words):
        solvers.grade("spain", policy)
