"""The calculator page in a browser, used key by key as a driver would."""

import functools
import re

import numpy as np
import pytest
from helpers import SPAIN, generated
from hypothesis import given

import bm_env
import solvers
from bm_env import Kind, load_scenario
from experiments.calculator import calculator_page
from experiments.calculator.notices import notices

pytestmark = pytest.mark.slow
LOCALES = pytest.mark.parametrize("locale", ["en-GB", "de-DE"])
BANDS = [
    Kind("theft", share=0.2),
    Kind("small", share=0.8, up_to=1000),
    Kind("large", share=0.8, above=1000, claims=2),
]
ODD = bm_env.Scale.from_table(
    [60, 100, 150],
    [["</script>", "<b>"], ["</script>", "a&b"], ["<b>", "a&b"]],
    classes=["</script>", "<b>", "a&b"],
    deductibles=[0, 100, 300],
    base_premium=400,
)


@functools.cache
def html_of(name, **changes):
    return calculator_page(load_scenario(name).replace(**changes))


def type_in(page, **fields):
    for name, text in fields.items():
        page.fill(f"#{name}", "")
        page.locator(f"#{name}").press_sequentially(str(text))


def said(page, *ids):
    return " ".join(page.inner_text(f"#{each}") for each in ids or ["answer"])


def numbers(text):
    return [float(each.replace(",", "")) for each in re.findall(r"\d[\d,]*\.\d\d", text)]


@LOCALES
def test_amounts_are_read_as_people_type_them(phone, locale):
    page = phone(html_of("singapore"), locale)
    page.select_option("#class", "40")
    type_in(page, premium="412,50", loss="900,50")
    assert "loss of 900.50 and a premium of 412.50" in said(page)
    type_in(page, premium="620")
    assert said(page, "verdict") == "Pay it yourself"
    forms = "1.200,50|1,200.50|1 200,50 €|1'200.50|S$ 1200.5|EUR 1200,50|kr. 1.200,50|١٢٠٠٫٥٠"
    for typed in forms.split("|"):
        type_in(page, loss=typed)
        assert said(page, "verdict") == "Claim" and "loss of 1,200.50" in said(page), typed
    for typed, amount in (
        ("1’200.–", 1200),
        ("₹1,20,000", 120_000),
        ("1.200.000", 1.2e6),
        ("1.200,-", 1200),
        (",5", 0.5),
    ):
        type_in(page, loss=typed)
        assert numbers(said(page, "understood"))[0] == amount, typed


@LOCALES
@pytest.mark.parametrize("typed", ["1.200", "1,200"])
def test_an_amount_with_two_readings_gets_a_question_that_the_keyboard_answers(
    phone, locale, typed
):
    page = phone(html_of("singapore"), locale)
    type_in(page, premium="620", loss=typed)
    assert said(page, "verdict") == "" and f"what does {typed} mean" in said(page, "follow-ups")
    page.keyboard.press("Tab")
    page.keyboard.press("Space")
    assert said(page, "verdict") == "Claim" and "loss of 1,200.00" in said(page)
    page.keyboard.press("ArrowDown")
    assert said(page, "verdict") == "Pay it yourself" and "loss of 1.20" in said(page)
    for other in "3.400", "15,0000":
        type_in(page, loss=other)
        assert said(page, "verdict") == "" and f"what does {other} mean" in said(page, "follow-ups")


def test_errors_name_the_field(phone):
    page = phone(html_of("singapore"))
    for typed in "2k", "-900", "1,2,3", "12 34", "1e3", "0", "1.200,300.5", "9 mio":
        type_in(page, premium="620", loss=typed)
        assert said(page, "verdict") == "" and said(page, "reason").startswith("The loss:"), typed
        assert page.get_attribute("#loss", "aria-invalid")
    type_in(page, premium="999999999", loss="900")
    assert re.match("This year's premium: .* outside the range", said(page, "reason"))


@LOCALES
def test_the_wheel_changes_no_amount(phone, locale):
    page = phone(html_of("singapore"), locale)
    type_in(page, premium="620", loss="900")
    page.evaluate("addEventListener('wheel', () => (window.turned = true))")
    page.hover("#loss")
    page.mouse.wheel(0, 120)
    page.wait_for_function("window.turned")
    assert page.input_value("#loss") == "900" and "loss of 900.00" in said(page)


@LOCALES
def test_the_kind_never_changes_by_itself(phone, locale):
    page = phone(html_of("spain", kinds=tuple(BANDS)), locale)
    page.select_option("#kind", "large")
    type_in(page, premium="100", loss="1500")
    assert page.input_value("#kind") == "large" and said(page, "verdict") == "Claim"
    type_in(page, loss="900")
    assert page.input_value("#kind") == "large" and said(page, "verdict") == ""
    assert re.match("Kind of accident: .* Choose “theft” or “small”", said(page, "reason"))


def test_a_level_is_enough_until_the_history_decides(phone):
    page = phone(html_of("belgium"))
    assert "/" not in said(page, "class")
    page.select_option("#class", "18")
    barriers = [x.barrier for x in solvers.advise("belgium", 18, 1, premium=800).cases]
    type_in(page, premium="800", loss=round(max(barriers) + 50))
    assert said(page, "verdict") == "Claim" and said(page, "follow-ups") == ""
    assert "between" in said(page, "saving")
    loss = round(np.mean([min(barriers), max(barriers)]))
    type_in(page, loss=loss)
    assert said(page, "verdict") == "" and "without a claim" in said(page, "follow-ups")
    # By Belgium's rule, 18/0 follows a claim, and 18/3 follows three claim-free years.
    for answer, label in ("0 years since", "18/0"), ("3 years since", "18/3"):
        page.get_by_label(answer).check()
        advice = solvers.advise("belgium", label, loss, premium=800)
        assert (said(page, "verdict") == "Claim") == advice.report
        assert numbers(said(page, "reason"))[0] == pytest.approx(advice.barrier, rel=0.005)


def test_a_coefficient_that_the_scale_lacks_takes_the_nearest(phone):
    page = phone(html_of("france"), "de-DE")
    type_in(page, coefficient="0,79", premium="500", loss="5000")
    assert "no coefficient 0,79" in said(page, "nearest") and said(page, "verdict") == "Claim"
    assert page.input_value("#class") in ("78", "80")
    type_in(page, coefficient="0.50", loss="120")
    assert said(page, "nearest") == "" and "spent in this class" in said(page, "follow-ups")
    page.get_by_label("3 years or more").check()
    assert said(page, "verdict") == "Claim"
    page.get_by_label("0 years").check()
    assert said(page, "verdict") == "Pay it yourself"
    page.select_option("#class", "85")
    type_in(page, coefficient="32")  # on the way, 3 is a valid coefficient
    assert re.match("Your coefficient.*: type one from 0.50 to 3.50", said(page, "reason"))
    page.fill("#coefficient", "")
    assert page.input_value("#class") == "85"
    type_in(page, coefficient="68")
    assert page.input_value("#class") == "68"


@pytest.mark.parametrize("name", ["belgium", "france", "japan", "morocco", "random:5", "random:11"])
def test_the_answers_to_the_questions_are_true_of_simulated_drivers(name):
    scale = load_scenario(name).scale
    rules, rng = scale.moves.reshape(len(scale), -1), np.random.default_rng(0)
    notice_of = {at: notice for notice in notices(scale) for at in notice.classes}
    checked = 0
    for _ in range(60):
        at, claim_free, stay, has_claimed = scale.entry, 0, 0, False
        for _ in range(40):
            for question in notice_of[at].questions:
                if "in a row" in question.text:
                    is_stay = "in this class" in question.text
                    fitting = [
                        option
                        for option in question.options
                        if covers(option.label, stay if is_stay else claim_free)
                        and (is_stay or ("never" not in option.label) == has_claimed)
                    ]
                    assert len(fitting) == 1 and at in fitting[0].classes
                    checked += 1
            claims = int(rng.random() < 0.15)
            before, at = at, rules[at, claims]
            claim_free, has_claimed = 0 if claims else claim_free + 1, has_claimed or bool(claims)
            stay = stay + 1 if not claims and notice_of[at] is notice_of[before] else 0
    assert checked > 50


def test_last_years_notice_settles_a_first_claim_in_japan():
    scale = load_scenario("japan").scale
    rules, before = scale.moves.reshape(len(scale), -1), scale.classes.index("15/0")
    (notice,) = (each for each in notices(scale) if each.name == "12")
    (question,) = (each for each in notice.questions if "last year" in each.text)
    label = f"15 ({100 - scale.levels[before]:g}% discount)"
    assert [x.classes for x in question.options if x.label == label] == [[rules[before, 1]]]


def covers(label, years):
    ends = [int(each) for each in re.findall(r"\d+", label)]
    return ends[0] <= years <= (np.inf if "or more" in label else ends[-1])


def test_the_answer_is_in_a_drivers_words(phone):
    page = phone(html_of("singapore", deductibles=300))
    type_in(page, premium="620", loss="250")
    assert "within your deductible (excess) of 300.00" in said(page, "reason")
    assert "saves you" in said(page) and not re.search("barrier|discounted", said(page))
    assert "deductible (excess) of 300.00" in page.inner_text("ul") and "differs" in said(
        page, "sum"
    )
    page = phone(html_of("singapore", frequency=0, interest=0, horizon=12))
    type_in(page, premium="620", loss="250")
    assert "A claim adds" in said(page, "sum") and "differs" not in said(page, "sum")


def test_a_default_page_takes_an_earlier_claim(phone):
    page = phone(html_of("singapore"))
    page.select_option("#class", "50")
    page.select_option("#claims", "1")
    type_in(page, premium="620", loss="900")
    assert said(page, "reason").startswith("Claims so far this year:")
    page.select_option("#month", "7")
    monthly = load_scenario("singapore").replace(periods=12)
    advice = solvers.advise(monthly, 50, 900, month=7, claims=1, premium=620)
    assert numbers(said(page, "reason"))[0] == pytest.approx(advice.barrier, rel=0.005)


def test_the_back_button_brings_the_answer_back(phone):
    page = phone(html_of("singapore"))
    page.select_option("#class", "40")
    type_in(page, premium="620", loss="1.200")
    page.get_by_label("with no decimals").check()
    before = said(page)
    page.goto("about:blank")
    page.go_back()
    assert said(page) == before and said(page, "verdict") == "Claim"


@pytest.mark.parametrize("base", [9e5, 4e9])
def test_large_amounts_fit_the_chart_and_the_phone(phone, base):
    page = phone(html_of("singapore", base_premium=base))
    type_in(page, premium=round(0.9 * base), loss="5000")
    left = "Math.min(...[...document.querySelectorAll('svg text')].map((x) => x.getBBox().x))"
    assert page.evaluate(left) >= 0 and page.evaluate("document.documentElement.scrollWidth") == 360


def test_it_is_one_file_whatever_its_labels():
    page = calculator_page(SPAIN.replace(scale=ODD))
    assert not re.search(r"https?:|src=|href=", page) and page.count("</script>") == 2


OTHERS = [
    load_scenario("belgium").replace(periods=12, frequency=0.3),
    load_scenario("morocco").replace(periods=3),
    SPAIN.replace(scale=ODD, risk_aversion=0.002, losses=[50, 300, 2000]),
    load_scenario("india").replace(periods="continuous", deductibles=100),
]


def check_against_advise(page, scenario, rng):
    scale, found = scenario.scale, notices(scenario.scale)
    for _ in range(5):
        notice, month = found[rng.integers(len(found))], int(rng.integers(1, 13))
        usual = scale.premiums[notice.classes[0]]
        premium, loss = (round(float(usual * x), 2) for x in rng.lognormal(0, 0.6, 2))
        claims = int(month > 6 and scenario.accidents.periods != 1 and not scale.kinds)
        kind = {"kind": str(rng.choice([x.name for x in scenario.kinds]))} if scenario.kinds else {}
        for name, value in ({"class": notice.name, "month": month} | kind).items():
            page.select_option(f"#{name}", value=str(value))
        page.select_option("#claims", index=claims)
        type_in(page, premium=f"{premium:.2f}".replace(".", ","), loss=f"{loss:,.2f}")
        asked = {"month": month, "claims": claims, "premium": premium} | kind
        advice = solvers.advise(scenario, notice.name, loss, **asked)
        if any(abs(loss - case.barrier) < 0.005 * loss for case in advice.cases):
            continue
        assert (
            said(page, "verdict")
            == {True: "Claim", False: "Pay it yourself", None: ""}[advice.report]
        )
        assert (said(page, "follow-ups") == "") == (advice.report is not None)
        if advice.barrier and not advice.cases[0].compulsory:
            tolerance = 0.005 * advice.barrier + 0.006
            assert numbers(said(page, "reason"))[0] == pytest.approx(advice.barrier, abs=tolerance)
            assert numbers(said(page, "saving"))[0] == pytest.approx(advice.saving, abs=tolerance)
        if advice.report is not None and advice.premiums_if_held and advice.premiums_if_reported:
            rows = [numbers(row)[:2] for row in said(page, "years").splitlines() if row.strip()]
            exact = advice.premiums_if_reported, advice.premiums_if_held
            np.testing.assert_allclose(np.transpose(rows), exact, rtol=1e-12, atol=0.0051)


@given(generated(max_states=300, seeds=10))
def test_the_page_and_advise_agree_on_drawn_scenarios(phone, scenario):
    rng = np.random.default_rng(list(scenario.name.encode()))
    check_against_advise(phone(calculator_page(scenario)), scenario, rng)


@pytest.mark.parametrize("scenario", OTHERS, ids=["belgium", "morocco", "odd labels", "continuous"])
def test_they_agree_on_what_the_generator_does_not_draw(phone, scenario):
    check_against_advise(phone(calculator_page(scenario)), scenario, np.random.default_rng(0))
