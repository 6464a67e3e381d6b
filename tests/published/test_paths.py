"""Rows on a path, against the closed form of a stock that is fished down to its golden rule."""

import math

import pytest
from scipy.integrate import quad

import harvest
from harvest.report.analyses import published as report

CASE = """
    states.x = { rate = "0.5*x*(1 - x/100) - 0.01*E*x", initial = 100 }
    efforts.E = { max = 80, value = 25, catch = "0.01*E*x", revenue = "0.1*E*x", cost = "2*E" }
    economics.discount = 0.05
    dynamic = {}
"""
GOLDEN = 25 * (1.1 + math.sqrt(1.1**2 + 0.16))
EFFORT, PRICE = 50 - GOLDEN / 2, 10 - 200 / GOLDEN
SWITCH = math.log((100 / GOLDEN + 5 / 3) / (8 / 3)) / 0.3


def stock(effort, t):
    rate = 0.5 - 0.01 * effort
    return 100 / (math.exp(-rate * t) - 0.5 * math.expm1(-rate * t) / rate)


def earned(effort, end):
    return quad(lambda t: math.exp(-0.05 * t) * (0.1 * stock(effort, t) - 2) * effort, 0, end)[0]


VALUE = earned(80, SWITCH) + math.exp(-0.05 * SWITCH) * (0.1 * GOLDEN - 2) * EFFORT / 0.05
AT = 'at = "dynamic", '
ROWS = [
    (AT + 'quantity = "present_value"', VALUE, "agrees"),
    (AT + 'quantity = "present_value"', 0.999 * VALUE, "differs"),
    (AT + 'quantity = "present_value"', 1.01 * VALUE, "differs"),  # which the bound rules out
    (AT + 'quantity = "λ_x"', PRICE, "agrees"),
    (AT + 'quantity = "λ_x", time = 10', PRICE * math.exp(-0.5), None),
    ('at = "singular", quantity = "lambda_x", optimum = true', PRICE, "agrees"),
    ('at = "static", quantity = "λ_x"', 20 / 3, "agrees"),
    ("switch = 1", SWITCH, "agrees"),
    ("switch = { E = 1 }", 1.01 * SWITCH, "differs"),
    ("switch = 2", SWITCH, None),
    (AT + 'quantity = "x", time = 0.4', stock(80, 0.4), "agrees"),
    (AT + 'quantity = "x", time = 0.4', 1.005 * stock(80, 0.4), "differs"),
    (AT + f'quantity = "E", time = "{SWITCH:.2f}"', 80, "agrees"),
    (AT + f'quantity = "E", time = "{SWITCH:.2f}"', EFFORT, "agrees"),
    (AT + 'quantity = "E", time = 1e5', EFFORT, "agrees"),
    ('at = "simulation", quantity = "x", time = 3, set.E = 10', stock(10, 3), "agrees"),
    ('at = "simulation", quantity = "present_value"', earned(25, 500), "agrees"),
]


def test_values_prices_switches_and_times(case_from):
    rows = ", ".join(f'{{ {keys}, printed = "{value:#.7g}" }}' for keys, value, _ in ROWS)
    result = harvest.compare(case_from(f"{CASE}\npublished = [{rows}]"))
    assert [row.verdict for row in result.rows] == [verdict for *_, verdict in ROWS]
    assert "current value" in result.rows[4].remark
    assert f"E = {EFFORT:.4g} and x = {GOLDEN:.4g}" in report.as_printed(result, *result.claims)


@pytest.mark.parametrize(
    ("heading", "lines", "path"),
    [
        ("t,x,E", [(0.5, stock(80, 0.5), 80), (5, GOLDEN, EFFORT)], "optimum"),
        ("Time,E,x", [(1, 10, stock(10, 1)), (2, 10, stock(10, 2))], "held"),
        ("E,x,NPV", [(10, 80, earned(10, 500)), (20, 60, earned(20, 500))], "held"),
        ("discount,x,E,Shadow price,Present value", [(0.05, GOLDEN, EFFORT, PRICE, VALUE)], "optimum"),
    ],
)
def test_tables_of_paths(case_from, tmp_path, heading, lines, path):
    (file := tmp_path / "table.csv").write_text(
        "\n".join([heading, *(",".join(f"{v:.5g}" for v in line) for line in lines)])
    )
    result = harvest.compare(case_from(CASE), file)
    assert {row.verdict for row in result.rows} == {"agrees"}
    assert all(column.name for column in result.columns)
    assert any("dynamic optimum" in note for note in result.notes) == (path == "optimum")


def test_a_singular_steady_state_agrees_on_a_floor_or_without_it(case_from):
    rows = ", ".join(
        f'{{ at = "singular", quantity = "x", printed = "{x:.2f}", optimum = true }}'
        for x in (70, GOLDEN, 65)
    )
    result = harvest.compare(case_from(f'{CASE}\nconstraints.floor = "x >= 70"\npublished = [{rows}]'))
    assert [row.verdict for row in result.rows] == ["agrees", "agrees", "differs"]
    assert [bool(claim.objection) for claim in result.claims] == [False, True]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('quantity = "present_value"', 'needs at = "dynamic"'),
        ('quantity = "x", time = 3', "time needs at"),
        ('at = "simulation", quantity = "x"', "needs a time"),
        ("switch = 0", "count the switch from 1"),
        ("switch = { F = 1 }", "no effort is named 'F'"),
        (AT + 'quantity = "x", time = -1', "a time from 0 on"),
    ],
)
def test_bad_rows_on_paths_are_refused(case_from, keys, cause):
    with pytest.raises(harvest.CaseError, match=cause):
        case_from(f'{CASE}\npublished = [{{ {keys}, printed = "1" }}]')
