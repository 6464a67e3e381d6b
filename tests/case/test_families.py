"""Families are their members written out, and their faults point at the user's own lines."""

import numpy as np
import pytest

import harvest
from harvest.model import model_of
from harvest.report.formats.case_text import case_text
from harvest.report.formats.markdown import _block
from harvest.report.model import section

AGES = """\
[indices]
a = "1..A"
[parameters]
A = 4
s = 0.5
w[a] = [1, 2, 3, 4]
[definitions]
eggs = "sum(if(a >= 3, w[a]*N[a], 0))"
[states.N[a]]
next = "s*N[a-1]"
initial = "10*a"
[states."N[1]"]
next = "eggs"
[states."N[A]"]
next = "s*(N[A-1] + N[A])"
"""
PATCHES = """
[indices]
i = "0..2"
j = "0..2"
[parameters]
"m[i, j]" = [[0, 1, 2], [3, 0, 4], [5, 6, 0]]
"m[i, i]" = -9
[states."x[i]"]
rate = "sum(m[i, j]*x[j]) - E[i]*x[i]/sum(x[i]) + x[mod(i + 1, 3)](t - 1)"
initial = [1, 2, 3]
[efforts."E[i]"]
value = "6*i"
catch = { "x[i]" = "E[i]" }
revenue = "i*E[i]"
[constraints]
"floor[i]" = "x[i] >= i"
[dynamic]
horizon = 1
final = { "x[i]" = ">= 2*i" }
"""


def stepped(case):
    model = model_of(case)
    return model.next(model.initial, model.held).tolist()


def test_ages_with_their_own_first_and_last(case_from):
    case = case_from(AGES)
    assert (case.states, case.warnings) == (("N[1]", "N[2]", "N[3]", "N[4]"), ())
    assert stepped(case) == [3 * 30 + 4 * 40, 5, 10, 35]
    assert "A" not in model_of(case).equations.parameters


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"w[3]": 0}, [160, 5, 10, 35]),
        ({"w": "[0, 0, 1, 1]"}, [70, 5, 10, 35]),
        ({"N.initial": 2, "states.N[2].initial": 4}, [14, 1, 2, 2]),
        ({"A": 3, "w": 1}, [30, 5, 25]),
        ({"a": "0..A", "w": 1, "N[0].next": 7}, [7, 70, 5, 10, 35]),
    ],
)
def test_an_override_reaches_a_member_or_the_family(case_from, overrides, expected):
    case = case_from(AGES, overrides)
    assert stepped(case) == expected
    assert stepped(case_from(case_text(case, ()))) == expected


def test_patches_with_a_matrix_a_ring_and_efforts(case_from):
    case = case_from(PATCHES)
    model, x = model_of(case), np.array([1.0, 2.0, 3.0])
    moves = np.array([[-9, 1, 2], [3, -9, 4], [5, 6, -9]]) @ x
    assert model.rate(model.initial, model.held) == pytest.approx(moves - [0, 2, 6] + np.roll(x, -1))
    assert (model.profit(x, model.held), *model.slack(x, model.held)) == (30, 1, 1, 1)
    assert model.kind == "delay"


def test_the_report_shows_a_family_as_it_was_written(case_from):
    page = _block(section(case_from(AGES, {"A": 60, "w": "a"})), "", ())
    assert page.count(r"\left(t + 1\right)") == 3
    assert "{N}_{a - 1}" in page and page.count("\n") < 60


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("[1, 2, 3, 4]", "[1, 2, 3]", 6, "parameters.w[a]: has a list of 3, but a runs from 1 to 4"),
        ("w[a] =", "w[b] =", 6, "no index is named 'b'"),
        ("s = 0.5", "s = [1, 2]", 5, "a list belongs to a family"),
        ("s = 0.5", "s = 0.5\nN = 1", 10, "'N' is already the name of"),
        ("1..A", "1:4", 2, 'such as "1..15"'),
        ("A = 4", "A = 4.5", 2, "must be a whole number, not 4.5"),
        ("s*N[a-1]", "s*N[a-2]", 10, "states.N[a].next: for N[2], there is no N[0]"),
        ("s*N[a-1]", "z*N[a-1]", 10, "states.N[a].next: unknown name 'z'; add it to [parameters]"),
        ("s*N[a-1]", "s*N", 10, "'N' is a family"),
        ("s*N[a-1]", "s[1 - N[a]]", 10, 'did you mean "s*[1 - N[a]]"'),
        ("s*N[a-1]", "s*N[N[a]]", 10, "must be constant"),
        ('initial = "10*a"', 'initial = "10*a - 25"', 11, "for N[1], -15 is below its min"),
        ("initial =", "intial =", 11, "states.N[a].intial: unknown key; did you mean 'initial'?"),
        ('"N[A]"]', '"N[9]"]', 14, "N[9] is not among the members of N[a]"),
        ('next = "eggs"', 'next = "eggs*w[a]*N[5]"', 13, "there is no N[5]"),
        ("sum(if(a >= 3, w[a]*N[a], 0))", "w[a]*N[a]", 8, "the index 'a' has no value here"),
        ("sum(if(a >= 3, w[a]*N[a], 0))", "sum(N[1])*w[1]", 8, "needs one of the [indices]"),
    ],
)
def test_a_fault_is_told_once_at_its_own_line(case_from, old, new, line, words):
    with pytest.raises(harvest.CaseError) as caught:
        case_from(AGES.replace(old, new))
    (problem,) = caught.value.problems
    assert words in str(problem) and problem.line == line
