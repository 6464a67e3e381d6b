"""Right tables in many styles agree, a slip in any is caught, and no assumption condemns a right number."""

import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import harvest
from benchmarks.tables.trial import load_case, trial
from harvest.commands.app import app

FISHERY = """
[parameters]
r = 0.5
K = 1000
q = 0.01
p = { value = 10, label = "Price" }
c = 20
[states.x]
label = "Stock"
unit = "tonnes"
rate = "r*x*(1 - x/K) - q*E*x"
[efforts.E]
label = "Effort"
max = 60
value = 36
catch = "q*E*x"
revenue = "p*q*E*x"
cost = "c*E"
[scenarios.boom]
set = { p = 15 }
"""
_, *PARTS = re.split(r"=== (\S+) (\d+)\n", Path(__file__).with_name("pasted.txt").read_text(encoding="utf-8"))
PASTED = {name: (int(count), text) for name, count, text in zip(*[iter(PARTS)] * 3, strict=True)}


@pytest.fixture
def compare(tmp_path, case_from):
    def compared(text, columns=None, case=FISHERY, **overrides):
        (path := tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return harvest.compare(case_from(case, overrides), path, columns=columns)

    return compared


def verdicts(result):
    return [row.verdict for row in result.rows]


@pytest.mark.parametrize("name", PASTED)
def test_a_right_table_agrees(compare, name):
    count, text = PASTED[name]
    assert verdicts(compare(text)) == ["agrees"] * count


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("elsevier.txt", "0.750", "0.570"),
        ("spanners.tex", "760", "780"),
        ("turned.txt", " 600      800 ", " 600      880 "),
        ("years.csv", "120,800", "120,880"),
        ("multirow.tex", "760", "780"),
    ],
)
def test_a_slip_is_still_caught(compare, name, right, wrong):
    count, text = PASTED[name]
    assert sorted(verdicts(compare(text.replace(right, wrong)))) == ["agrees"] * (count - 1) + ["differs"]


def test_layouts_drawn_at_random(tmp_path):
    case = load_case(tmp_path)
    trials = [trial(seed, case, tmp_path) for seed in range(150)]
    assert [found for found in trials if found.outcome == "misread"] == []
    assert sum(found.outcome == "read" for found in trials) >= 0.95 * len(trials)


def test_the_result_says_how_each_column_was_read(compare):
    result = compare("Policy,E,x (×10^3 t),C,R\nlow,10,0.800,80,800\nhigh,20,0.650,120,1200\n")
    assert verdicts(result) == ["agrees", "differs"]
    assert [(c["heading"], c["role"], c["name"], c["scale"]) for c in result.to_dict()["columns"]] == [
        ("Policy", "label", None, 1),
        ("E", "input", "E", 1),
        ("x (×10^3 t)", "printed", "x", 1000),
        ("C", "left out", None, 1),
        ("R", "left out", None, 1),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Vessels,x\n10,800\n20,600\n", "cell A1: 'Vessels' names nothing .* \"Vessels=E\""),
        ("E,P,profit\n10,11,600\n10,12,700\n", "cell B1: 'P' names nothing .* \"P=p\""),
        ("E,x,profit,Preis\n10,800,600,10\n20,600,1040,12\n", "'Preis' names nothing"),
        ("E,x\n10,800\n,600\n", "cell A3: has no number"),
        ("E x profit\n10 600.00\n20 600.0 800.00\n", "2 entries where another line has 3"),
        ("E x profit\n($000)\n10 800 0.6\n", "headings do not match"),
        ("Parameter,Value,E,profit\np,+20%,10,760\n", "'.20%' is not the value"),
    ],
)
def test_a_lost_input_is_an_error(compare, text, message):
    with pytest.raises(harvest.CaseError, match=message):
        compare(text)


@pytest.mark.parametrize(
    ("text", "agreeing", "remark"),
    [
        ("p,profit\n12,1040\n15,1400\n", 0, "gives no E"),
        ("Market,E,profit\nweak,10,600\nstrong,10,760\n", 1, "an input may be missing"),
        ("Table 1\nE,profit\n10,600\n\nTable 2: a dearer fish\nE,profit\n10,760\n", 1, "may be missing"),
        ("E,profit\n10,0.600\n20,0.800\n", 0, '"profit=profit/1e3"'),
        ("E,X\n10,80\n20,120\n", 0, "'X' was taken for x"),
        ("E,x\n10,800\n20,600\n30,400\nAverage,600\n", 3, None),
    ],
)
def test_an_assumption_condemns_nothing(compare, text, agreeing, remark):
    result = compare(text)
    assert verdicts(result) == ["agrees"] * agreeing + [None] * (len(result.rows) - agreeing)
    assert len(result.rows) == agreeing if remark is None else remark in result.message


def test_an_effort_that_the_user_sets_is_no_assumption(compare):
    assert verdicts(compare("p,profit\n12,1040\n15,1400\n", E=36)) == ["differs"] * 2


def test_a_capital_is_a_parameter_only_if_the_values_say_so(compare):
    assert compare("E,P,profit\n10,12,760\n20,15,1400\n").columns[1].name == "p"
    assert compare("E,P,x\n10,600,800\n20,800,600\n").columns[1].role == "left out"


def test_a_label_may_name_a_scenario(compare):
    assert verdicts(compare("Case,E,profit\nBase,20,800\nBoom,20,1400\n")) == ["agrees"] * 2


@pytest.mark.parametrize("unit", ["", 'unit = "thousand tonnes"'])
def test_a_model_that_is_in_thousands_already(compare, unit):
    case = FISHERY.replace('unit = "tonnes"', unit)
    assert verdicts(compare("E,x (thousand t)\n10,800\n20,600\n", case=case)) == ["agrees"] * 2


def test_the_user_settles_a_doubt(compare):
    text = "Boote\tP\tGewinn\tFang\tx\n1\t12\t0.76\t80\t5\n2\t15\t1.40\t125\t6\n"
    columns = {"Boote": "E/10", "P": "p", "Gewinn": "profit/1000", "Fang": "q*E*x", "x": "ignore"}
    assert verdicts(compare(text, columns)) == ["agrees", "agrees", "agrees", "differs"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"Stok": "x"}, "no column is headed 'Stok'; did you mean"), ({"Stock": "y"}, "the case has no 'y'")],
)
def test_a_slip_in_the_users_own_columns(compare, columns, message):
    with pytest.raises(harvest.CaseError, match=message):
        compare("E,Stock\n10,800\n", columns)


def test_the_command_shows_its_reading_and_how_to_repeat_it(tmp_path):
    (tmp_path / "table.csv").write_text("Vessels,Gain\n10,0.600\n")
    flags = ["--column", "Vessels=E", "--column", "Gain=profit/1000", "--out", str(tmp_path)]
    shown = CliRunner().invoke(app, ["compare", "schaefer", str(tmp_path / "table.csv"), *flags])
    assert shown.exit_code == 0
    assert re.search(r"Gain +B1 +printed +profit +1000 × the column", shown.output)
    assert "--column Gain=profit/1000" in (tmp_path / "schaefer" / "rerun.toml").read_text(encoding="utf-8")
