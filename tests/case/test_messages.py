"""Each slip that a person can make gets one message, with its line and the likely fix."""

import pytest

import harvest
from harvest.case.access import spec_of

BASE = """\
title = "A fishery"
[parameters]
r = 0.5
K = 1000
q = 0.01
p = 10
c = 20
[definitions]
growth = "r*x*(1 - x/K)"
[states.x]
rate = "growth - q*E*x"
initial = 800
[efforts.E]
max = 100
revenue = "p*q*E*x"
cost = "c*E"
[economics]
discount = 0.05
[static]
[dynamic]
"""
GROWTH = "r*x*(1 - x/K)"
ROW = '[dynamic]\n[[published]]\nquantity = "x"\nprinted = "1"\n'

# What is replaced, by what, the line of the message, and words in it.
SLIPS = [
    (GROWTH, "rx(1 - x/K)", 9, f'did you mean "{GROWTH}"'),
    (GROWTH, "r x (1 - x/K)", 9, f'did you mean "{GROWTH}"'),
    (GROWTH, "rx*(1 - x/K)", 9, "did you mean 'r*x'"),
    (GROWTH, "2x - r/K", 9, '"2*x - r/K"'),
    (GROWTH, "r*x*(1 - x/k)", 9, "did you mean 'K'"),
    (GROWTH, "r*x*(1 - x/K", 9, "closing ')'"),
    (GROWTH, "r*x*ln(K/x)", 9, "'log'"),
    (GROWTH, "r*x*Exp(-x/K)", 9, "'exp'"),
    (GROWTH, "r*x*e^(-x/K)", 9, "exp("),
    (GROWTH, "r*x*(1 - x(2*t)/K)", 9, "the past is written x(t - delay)"),
    ("1 - x/K", "1 - x[t - 1]/K", 9, "the past is written x(t - delay)"),
    ("1 - x/K", "1 - x(0)/K", 9, "x(0) cannot be written"),
    ("1 - x/K", "1 - y(t - 1)/K", 9, "unknown name 'y'"),
    ("1 - x/K", "1 - x(t + 1)/K", 9, "would look into the future"),
    ("1 - x/K", "1 - x(t - x)/K", 9, "must be constant"),
    ("1 - x/K", "1 - r(t - 1)/K", 9, "r*(t - 1)"),
    ("1 - x/K", "1 - total(x)/K", 9, "only in one of the [constraints]"),
    ("1 - x/K", "if(t == 5, 0, 1) - x/K", 9, "lasts only an instant"),
    ("1 - x/K", "t % 1 - x/K", 9, "mod(a, b)"),
    (GROWTH, "dx/dt = r*x", 9, "right-hand side"),
    (GROWTH, "0,05*x", 9, "write 0.05"),
    (GROWTH, "max(0,05*x)", 9, "write 0.05"),
    (GROWTH, "min(x, 0,5)", 9, "write 0.5"),
    (GROWTH, "min(x,1,500)", 9, "1.500 or 1500"),
    (GROWTH, "exp(0,5)", 9, "write 0.5"),
    (GROWTH, "0·05*x", 9, "write 0.05 or"),
    (GROWTH, "5%*x", 9, "write 0.05"),
    (GROWTH, "", 9, "empty"),
    (GROWTH, "x/9^9^9^9", 9, "limit"),
    (GROWTH, "x/p^p^p^p", 9, "limit"),
    (GROWTH, "growth + 1", 9, "circular definition: growth → growth"),
    (GROWTH, "r*x/(x - 800)", 11, "not finite at the initial state: 'growth' is undefined with"),
    ("K = 1000", "K = 0", 11, "K = 0"),
    ("r = 0.5", "r = 0,5", 3, "write 0.5"),
    ("r = 0.5", 'r = "0,5"', 3, "write 0.5"),
    ("r = 0.5", 'r = { value = 0,5, label = "Rate" }', 3, "write 0.5"),
    ("r = 0.5", "r = .5", 3, "0.5"),
    ("r = 0.5", "r = 0.5 per year", 3, "`unit`"),
    ("r = 0.5", 'r = "0.5 per year"', 3, "`unit`"),
    ("r = 0.5", "r = 0.5,", 3, "remove the ','"),
    ("r = 0.5", "r =", 3, "no value"),
    ("r = 0.5", "r: 0.5", 3, "name = value"),
    ("r = 0.5", "r = nan", 3, "finite"),
    ("r = 0.5", "r = true", 3, "must be a number"),
    ("r = 0.5", "r = " + "9" * 5000, 3, "r"),
    ("r = 0.5", "r = 0x" + "f" * 5000, 3, "finite"),
    ("r = 0.5", 'r = "x/2"', 3, "[definitions]"),
    ("r = 0.5", "r = { vaule = 0.5 }", 3, "did you mean 'value'"),
    ("r = 0.5", 'r = "K/p"\np2 = 1\nr = 2', 5, "twice, here and on line 3"),
    ("r = 0.5", "r = 0.5\nt = 3", 4, "reserved"),
    ("r = 0.5", "r = 0.5\nx = 3", 4, "already the name of one of the states"),
    ("K = 1000", "K = 1,000,000", 4, "write 1000000"),
    ("K = 1000", "K = 1 500", 4, "not one number"),
    ("[static]", '[sweep]\nvary.r = "0,05"', 20, "0.05"),
    ("K = 1000", "K = 10^3", 4, 'in quotes: "10^3"'),
    ("q = 0.01", "Q = 0.01", 11, "did you mean 'Q'? (also used in efforts.E.revenue)"),
    ("p = 10\nc = 20", 'p = "c/2"\nc = "2*p"', 6, "p → c → p"),
    ("p = 10", 'E1 = 1\np = "10E1*E1"', 7, "write 10*E1"),
    ("discount = 0.05", "discount = 5%", 18, "write 0.05"),
    ("discount = 0.05", "discount = -0.05", 18, "zero or more"),
    ("discount = 0.05", "discount = 0", 18, "[static]"),
    ("discount = 0.05", "discount_rate = 0.05", 18, "did you mean 'discount'"),
    ("[economics]\ndiscount = 0.05\n[static]", "[static]\ndiscount = 0.05", 18, "belongs in [economics]"),
    ("rate =", "rtae =", 11, "did you mean 'rate'"),
    ("rate =", "Rate =", 11, "did you mean 'rate'"),
    ("rate =", "equation =", 11, "did you mean 'rate'"),
    ('"growth - q*E*x"', "growth - q*E*x", 11, 'in quotes: "growth - q*E*x"'),
    ('"growth - q*E*x"', '"growth - q*E*x', 11, "closing quote"),
    ("growth - q", "grwoth - q", 11, "did you mean 'growth'"),
    ("initial = 800", "intial = 800", 12, "did you mean 'initial'"),
    ("initial = 800\n", "", 10, "states.x.initial: is missing"),
    ("initial = 800", "initial = -1", 12, "below its min"),
    ("max = 100", "max = 100\nmin = 200", 15, "min (200) is above max (100)"),
    ("max = 100", "min = inf", 14, "finite"),
    ("max = 100", "max = 100\nvalue = 101", 15, "above its max (100)"),
    ('"c*E"', '"c*E/(x - 800)"', 16, "whatever the effort"),
    ("[parameters]", "[Parameters]", 2, "did you mean 'parameters'"),
    ("[parameters]", "[parameters", 2, "heading"),
    ("[parameters]\n", "", 2, "under the heading [parameters]"),
    ("[states.x]", "[states]", 10, "[states.x]"),
    ("[states.x]", "[x]", 10, "[states.x]"),
    ("[efforts.E]", "[effort]", 13, "[efforts.E]"),
    ("K = 1000", "K = 1’000", 4, "1_000"),
    ("[static]", "[constraints]\nx >= 5", 20, 'limit = "x >= 5"'),
    ("[states.x]", "[state.x]", 10, "did you mean 'states'"),
    ("[efforts.E]", "[controls.E]", 13, "did you mean 'efforts'"),
    ("[static]", "[static]\ncoexist = True", 20, "write true"),
    ("[static]", "[static]\n[static]", 20, "twice"),
    ("[static]", "[[static]]", 19, "single brackets"),
    ("[static]", '[static]\ntime_unit = "year"', 20, "at the top"),
    ("[static]", '[constraints]\nfloor = "x > 100"', 20, "write '>='"),
    ("[static]", '[constraints]\nfloor = "x => 100"', 20, "did you mean '>='"),
    ("[static]", '[constraints]\nfloor = "1 <= x <= 9"', 20, "more than one"),
    ("[static]", '[bifurcation]\nparameter = "r"\nrange = [0,5, 1,5]', 21, "write 0.5"),
    ("[static]", '[bifurcation]\nparameter = "r"\nrange = [0, "z"]', 21, "unknown name 'z'"),
    ("[static]", "[scenarios.a]\nset = { E = -1 }", 20, "below its min"),
    ("[static]", "[scenarios.a]\nset = { k = 1 }", 20, "did you mean 'K'"),
    ("[static]", '[scenarios.a]\nset = { "states.x.initial" = -1 }', 20, "below its min"),
    ("[static]", '[scenarios.a]\nonly = ["dinamic"]', 20, "did you mean 'dynamic'"),
    ("[static]", '[scenarios.a]\nonly = ["sweep"]', 20, "no such table"),
    ("[dynamic]\n", ROW + 'set = { e = "3" }', 24, "did you mean 'E'"),
    ("[dynamic]\n", ROW + "set = { K = 0 }", 24, "not finite"),
    ("[dynamic]\n", ROW + ROW[10:] + 'at = "statik"', 27, "did you mean 'static'"),
    ('title = "A fishery"', "format = 0", 1, "format = 1"),
    ('title = "A fishery"', "format = 2\nnovelty = 1", 1, "newer"),
    ('title = "A fishery"', 'model = "shaefer"', 1, "did you mean 'schaefer'"),
    ('title = "A fishery"', 'model = "C:\\Users\\m.toml"', 1, "backslash"),
]


def problems(case_from, text):
    with pytest.raises(harvest.CaseError) as caught:
        case_from(text)
    return caught.value.problems


def test_the_base_is_sound(case_from):
    assert case_from(BASE).warnings == ()


@pytest.mark.parametrize(("old", "new", "line", "words"), SLIPS, ids=[slip[1][:30] for slip in SLIPS])
def test_one_slip_gets_one_message(case_from, old, new, line, words):
    (problem,) = problems(case_from, BASE.replace(old, new))
    assert words in str(problem)
    assert problem.line == line
    assert len(str(problem)) < 400


def test_a_finite_horizon_needs_no_discount(case_from):
    text = BASE.replace("discount = 0.05", "") + "horizon = 10\n[singular_path]"
    assert "discount" not in case_from(text).parameters


def test_faults_of_every_kind_are_told_together(case_from):
    text = BASE + 'horizon = "soon"\n[scenarios.a]\nset = { zz = 1 }'
    for old, new in [
        ("r = 0.5", "r = 0,5"),
        ("p = 10", 'p = "p + 1"'),
        ("rate =", "Rate ="),
        ("initial = 800", "initial = -1"),
        ("max = 100", "max = -1"),
        ('"c*E"', '"cE"'),
    ]:
        text = text.replace(old, new)
    assert [problem.line for problem in problems(case_from, text)] == [3, 6, 11, 12, 14, 16, 21, 23]


def test_a_fault_beneath_a_misspelt_heading_is_found_on_its_line(case_from):
    text = BASE.replace("[states.x]", "[States.x]").replace("initial", "intial")
    found = [(problem.key, problem.line) for problem in problems(case_from, text)]
    assert found == [("States", 10), ("States.x.intial", 12)]


def test_lines_are_counted_through_text_that_looks_like_keys(case_from):
    text = BASE.replace('"A fishery"', '"""\n[parameters]\nr = 1 # \'\n"""').replace("r = 0.5", "r = true")
    assert [problem.line for problem in problems(case_from, text)] == [6]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[parameters]\nk = 5", "did you mean 'K'"),
        ("[definitions]\ngrowht = 'r*x'", "did you mean 'growth'"),
        ("[efforts.e]\nmax = 5", "did you mean 'E'"),
        ("[states.X]\ninitial = 5", "did you mean the state 'x'"),
    ],
)
def test_a_slip_for_a_name_in_the_model_is_not_taken_as_a_new_name(case_from, text, words):
    (problem,) = problems(case_from, f'model = "schaefer"\n{text}')
    assert words in problem.cause


def test_a_misspelt_model_key_is_not_also_a_missing_model(case_from):
    (problem,) = problems(case_from, 'Model = "schaefer"\n[parameters]\nr = "K/2000"')
    assert "did you mean 'model'" in problem.cause


def test_a_greek_letter_spelt_out_is_pointed_to(case_from):
    (problem,) = problems(case_from, "[parameters]\nσ1 = 1\nσ2 = 1\n[states.x]\nrate = 'σ1 - sigma_2*x'")
    assert "did you mean 'σ2'" in problem.cause


def test_unused_names_are_warned_of_however_indirectly(case_from):
    case = case_from(
        BASE.replace("c = 20", "c = 20\nm = 1").replace("[states.x]", "loss = 'm*x'\n[states.x]")
    )
    assert [warning.split(".toml:")[1] for warning in case.warnings] == [
        "8: parameters.m: nothing uses it",
        "11: definitions.loss: nothing uses it",
    ]


def test_what_a_case_leaves_unused_of_a_bundled_model_is_no_warning(case_from):
    assert case_from('model = "schaefer"\n[states.x]\nrate = "r*(K - x) - q*E*x"').warnings == ()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("discount = 0.05", 'discount = 0.05\nprofit = "log(p*q*E*x - c*E)"'),
        ("discount = 0.05", 'discount = 0.05\nprofit = "p*log(E - 99) - c"'),
        ('"p*q*E*x"', '"p*(q*E*x)^-0.5*q*E*x"'),
        (GROWTH, f"{GROWTH}/(1 + exp(x))"),
        ("max = 100", 'max = "inf"'),
    ],
)
def test_sound_cases_that_look_singular_are_accepted(case_from, old, new):
    assert case_from(BASE.replace(old, new)).warnings == ()


TIMED = """
parameters = { n = 2 }
states.x = { rate = "1 - x(t - n) - E", initial = 1 }
efforts.E = { revenue = "E" }
"""
MAP = TIMED.replace("rate", "next")


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        (MAP + 'states.y = { rate = "x", initial = 1 }', "states.y.rate", "or every state a next"),
        (MAP.replace("n = 2", "n = 1.5"), "states.x.next", "a whole number of periods"),
        (MAP + "dynamic.horizon = 2.5", "dynamic.horizon", "a whole number of periods"),
        (MAP + 'bifurcation.parameter = "n"', "bifurcation.parameter", "cannot vary smoothly"),
        (TIMED + 'bifurcation = { parameter = "n", range = [-1, 1] }', "bifurcation", "would be negative"),
        (TIMED.replace("initial = 1", 'history = "1 + t"'), "states.x.history", "is -0.25 at t = -1.25"),
        (TIMED + 'dynamic = { horizon = 5, salvage = "x(t - 1)" }', "dynamic.salvage", "cannot look back"),
        (TIMED + 'dynamic = { horizon = 5, final.x = "> 1" }', "dynamic.final.x", "cannot be kept"),
        (TIMED + 'constraints.c = { holds = "E == 0", when = "x < 1" }', "constraints.c.when", "on 'x'"),
        (TIMED + 'constraints.c = "total(E)^2 <= 1"', "constraints.c", "may be added and scaled"),
        (TIMED + 'constraints.c = "total(E) <= x"', "constraints.c", "parameters alone"),
    ],
)
def test_a_misuse_of_time_is_told_at_its_key(case_from, text, key, words):
    (problem,) = problems(case_from, text)
    assert problem.key == key and words in problem.cause


def test_the_new_words_may_still_be_names(case_from):
    names = ["if", "mod", "floor", "total", "sum", "when", "and", "or", "free", "next", "history", "indices"]
    text = f"""
        parameters = {{ {", ".join(f"{name} = 1" for name in names)} }}
        states.x.rate = "{" + ".join(names)} - x - E"
        states.x.initial = "if(and < or or if > 0, floor(floor), 0)"
        efforts.E.revenue = "E"
        constraints."cap [t]" = "x <= total"
        dynamic.horizon = "free"
    """
    spec = spec_of(case_from(text, {"indices": 2, "free": 3}))
    assert (spec.parameters["indices"].value, spec.dynamic.horizon, spec.states["x"].initial) == (2, 3, 1)
