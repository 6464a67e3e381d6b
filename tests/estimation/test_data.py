"""Files as they are kept, and their faults. Nothing is fitted here."""

import pytest

import harvest
from harvest.cli import execute
from harvest.estimation.problem import Problem
from harvest.estimation.records import records_of

YEARS, CATCH, INDEX = range(1990, 1996), [1200.5, 0, 900, 850.25, 700, 640], [2.5, 2.25, 2, 1.75, 1.5, 1.25]
ROWS = list(zip(YEARS, CATCH, INDEX, strict=True))
CASE = """model = "schaefer"
[fit]
data = "a.csv"
estimate = ["r", "K"]
catches.E = "catch"
series.index.equals = "q*x"
"""


def table(heading, line, rows=ROWS):
    return "\n".join([heading, *(line.format(*row, row[0] + 1, row[1] / 4) for row in rows)]) + "\n"


PLAIN = table("year,catch,index", "{},{},{}")
LAYOUTS = {
    "three files": {
        "catch.csv": table("Yr,Total", "{},{}"),
        "cpue.csv": table("Yr,Survey,Empty\n1989,NA,", "{0},{2},"),
        "se.csv": table("Yr,Survey,Empty", "{0},0.2,"),
    },
    "long": {
        "a.txt": table(
            '## 1 is the catch\n"time_start","time_end","fleet","obs"\n##1989,1990,1,5',
            "{0},{3},1,{1}\n{0},{0},2,{2}",
        )
    },
    "stocks": {"a.csv": table("Stock,yr,ct,bt", "cod,{0},{1},{2}\nhake,{0},7,NA")},
    "quarters": {"a.csv": table("Year,Q1,Q2,Q3,Q4,Total,Index", "{0},{4},{4},{4},{4},{1},{2}")},
    "on its side": {
        "a.csv": "\n".join(
            ",".join(map(str, line)) for line in zip(("Year", "Catch (t)", "CPUE"), *ROWS, strict=True)
        )
    },
    "commas": {
        "a.csv": table("Landings\n\nyear;catch;index", "{};{};{}", ROWS[::-1]).replace(".", ",")
        + "Total;4290,75;"
    },
    "spaces": {"a.txt": table("year catch index", "{} {} {}")},
    "seasons": {"a.csv": table("season,catch,index", "{0}/{3},{1},{2}")},
    "fleets and their total": {"a.csv": table("year,catch,index,catch a,catch b", "{0},{1},{2},{1},0")},
}


@pytest.fixture
def new(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(files, *more):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        flags = [word for name in files for word in ("--data", name)]
        return execute(["new", "cod", "--out", "cases", *flags, *more]), " ".join(
            "".join(capsys.readouterr()).split()
        )

    return run


@pytest.mark.parametrize("layout", LAYOUTS)
def test_new_writes_a_case_for_each_layout(new, layout):
    assert new(LAYOUTS[layout], *["--rows", "stock=cod"] * (layout == "stocks"))[0] == 0
    case = harvest.load("cases/cod.toml")
    (catch,), (index,) = (records := records_of(case)).catches, records.series
    assert [sum(row.value for row in catch.rows if row.time // 1 == year) for year in YEARS] == CATCH
    assert [(row.time, row.value) for row in index.rows] == list(zip(YEARS, INDEX, strict=True))
    assert (records.end, index.rows[0].end, case.warnings) == (6, layout != "long", ())
    assert index.rows[0].standard_error == 0.2 * (layout == "three files")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("1992,900,2\n", ""), "a.csv:4: catch: has no value for 1992;"),
        (PLAIN.replace("900", "NA"), "a.csv:4: catch: has no value for 1992;"),
        (PLAIN + "1991,5,\n", "a.csv:8: catch: 1991 comes twice, here and in row 3"),
        (PLAIN.replace("900", "-999"), "a.csv:4: catch: is -999 in 1992, and cannot be negative"),
        (PLAIN.replace("900", "9OO"), "a.csv:4: catch: '9OO' is not a number"),
        (PLAIN.replace("1992", "199Z"), "a.csv:4: '199Z' is not a time"),
        (LAYOUTS["quarters"]["a.csv"].replace("900,", "950,"), "a.csv:4: Total: is 950 in 1992, but the"),
        (LAYOUTS["stocks"]["a.csv"].replace("NA", "1"), 'choose one, as with --rows "Stock=cod"'),
        (table("year,catch", "{},{}"), "catches alone cannot tell a stock's size"),
    ],
)
def test_a_fault_is_named_with_its_row_and_nothing_is_written(new, tmp_path, text, message):
    status, said = new({"a.csv": text})
    assert status == 2 and message in said
    assert not (tmp_path / "cases").exists()


def test_an_index_of_zero_or_less_is_queried(new, case_from):
    assert "-9 in 1992 (row 4)" in new({"a.csv": PLAIN.replace("900,2", "900,-9")})[1]
    assert len(records_of(harvest.load("cases/cod.toml")).series[0].rows) == 5
    with pytest.raises(harvest.CaseError, match=r"a\.csv:4: index: is -9 in 1992.*missing = -9"):
        records_of(case_from(CASE))


def test_a_span_leaves_out_a_gap_and_a_slip_is_pointed_out(case_from, tmp_path):
    (tmp_path / "a.csv").write_text(PLAIN.replace("1200.5", "").replace("850.25", "85025"))
    records = records_of(case_from(CASE + "span = [1991, 1994]"))
    assert (records.origin, records.end) == (1991, 4)
    assert "1993" in records.notes[0] and "row 5" in records.notes[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit.estimate": ["x"]}, "did you mean 'x.initial'"),
        ({"fit.estimate": ["p"]}, "nothing that is fitted depends on 'p'"),
        ({"fit.catches.E": "cacth"}, "no column is headed 'cacth'; did you mean 'catch'"),
        ({"fit.limits.q": [0, 1]}, "q has limits, but is not in estimate"),
        ({"fit.priors.q": {"distribution": "normal", "sd": 1}}, "neither estimated nor tied"),
        ({"fit.series.index.timing": 2}, "a fraction of the interval"),
        ({"fit.rows.stock": "cod"}, "no column is headed 'stock'"),
        ({"efforts.E.catch": "x"}, "must say what E takes"),
    ],
)
def test_a_fault_in_the_table_is_named(case_from, tmp_path, changes, message):
    (tmp_path / "a.csv").write_text(PLAIN)
    with pytest.raises(harvest.CaseError, match=message):
        Problem(case := case_from(CASE, changes), records_of(case))


def test_a_parameter_named_fit_keeps_its_meaning(case_from):
    case = case_from('model = "schaefer"\nparameters = { fit = 1, K = "fit" }', {"fit.value": 7})
    assert case.parameters["K"] == 7
