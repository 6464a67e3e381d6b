"""A user's table gives the same rows however it was saved."""

import datetime
import io
import zipfile

import openpyxl
import pytest

import harvest
from harvest.case.bundled import bundled
from harvest.published.tables.read import TableFile

CLEAN = "E1,E2,profit\n0.03800,0,1182.580\n0,0.02956,-148.87\n"
ROWS = [("1182.580", {"E1": "0.03800", "E2": "0"}), ("-148.87", {"E1": "0", "E2": "0.02956"})]


@pytest.fixture(scope="module")
def case():
    return harvest.load("pratama")


@pytest.fixture
def read(tmp_path, case):
    def rows(content, name="table.csv", case=case):
        path = tmp_path / name
        if isinstance(content, list):
            book = openpyxl.Workbook()
            for r, line in enumerate(content, 1):
                for c, item in enumerate(line, 1):
                    value, shown = item if isinstance(item, tuple) else (item, None)
                    cell = book.active.cell(r, c, value)
                    cell.number_format = shown or cell.number_format
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [(v.row.printed.text, v.row.set) for v in TableFile(path, case).read().values]

    return rows


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Tableau 1 – bénéfice\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("profit", "π").encode("cp1253"),
        "sep=;\nE1;E2;profit\n0,03800;0;1.182,580\n;;\n0;0,02956;−148,87\n",
        'e_1 , E 2 ,Profit (USD)\n0.03800,0,"$1,182.580"\n0,0.02956,(148.87)\nSource: a paper\n',
        "Table 2: profit for E1 and E2\nNo.\t$E_{1}^*$\tE₂\tπ(E1, E2)\n"
        "1\t0.03800\t0\t1\u202f182.580\n2\t0\t0.02956\t–148.87\n",
        "| Effort on prey | E2 | profit |\n|---|---|---|\n"
        "| 0.03800 | 0 | 1182.580 |\n| 0 | 0.02956 | -148.87 |\n",
        "E1   E2  profit\n0.03800  0   1182.580\n0   0.02956  -148.87\n",
        "Row,profit,x,E2,E1\n,USD,tonnes,boats,boats\n"
        "a,1182.580,,0,0.03800\nb,-148.87,n/a,0.02956,0\nTotal,1033.71,,1,1\n",
    ],
)
def test_tables_as_people_save_them(read, content):
    assert read(content) == ROWS


def test_a_workbook_keeps_its_printed_digits(read):
    sheet = [
        ["Table 1"],
        [],
        [None, "E1", "E2", "profit"],
        [None, (0.038, "0.00000"), 0, (1182.5801234567891, "#,##0.000")],
        [None, 0, (0.02956, "0.00"), "−148.87"],
    ]
    assert read(sheet, "table.xlsx") == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("E1;E2;profit\n0;0;1,234\n", "cell C2: '1,234' could be 1234 or 1.234"),
        ("E1;E2;profit\n0.01;0.02;3,5\n", "cell C2: '3,5' has another decimal mark"),
        ("E1,E2,profit\n0,0,1,234.5\n", "cell D2: '234.5' lies beyond"),
        ("E1,E2,profit\n0,,12\n", "cell B2: has no number"),
        ("E1,E2,profit\n0,0,about 12\n", "cell C2: 'about 12' is not a number"),
        ("E1,E2,proft,x\n0,0,12,1\n", "cell C1: .* did you mean 'profit'"),
        ("E1,E_1,profit\n0,0,12\n", "cell B1: 'E_1' is a second column"),
        ("E1,E2\n0,0\n", "no column holds printed values"),
        ("", "no row is a header"),
        ([["E1", "profit"], [datetime.date(2020, 1, 2), 3]], "cell A2: '2020-01-02"),
        ([["E1", "profit"], [0, "=1+2"]], r"cell B2: '=1\+2' is not a number"),
        (b"PK\x05\x06" + bytes(18), "cannot be read as an xlsx"),
    ],
)
def test_what_is_ambiguous_names_its_cell(read, content, message):
    with pytest.raises(harvest.CaseError, match=message):
        read(content, "table.csv" if isinstance(content, str) else "table.xlsx")


def test_names_that_differ_only_in_case_are_kept_apart(read, case_from):
    case = case_from('[parameters]\nk1 = 1\nK1 = 2\n[states.x]\nrate = "k1 - K1*x"')
    assert read("K_1,x\n4,0.25\n", case=case) == [("0.25", {"K1": "4"})]


def test_the_bundled_table_against_the_true_optimum(case):
    result = harvest.compare(case, bundled("cases")["pratama"].with_name("pratama-table.csv"))
    assert [row.verdict for row in result.rows] == ["differs", "differs", "agrees", "differs", "differs"]
    assert result.rows[3].difference == pytest.approx(408.16992 - 382.67204, abs=1e-5)
    gains = {claim.basis: (claim.row, claim.gain) for claim in result.claims}
    assert gains["best printed"] == pytest.approx((3, 388.1311996 - 382.67204), abs=1e-5)
    assert gains["best computed"] == pytest.approx((4, 388.1311996 - 387.81362), abs=1e-5)


def test_a_row_is_set_against_the_optimum_for_its_own_parameters(tmp_path):
    # The greatest profit is r (p q K − c)² / (4 p q² K): 2,025 at p = 20.
    (table := tmp_path / "table.csv").write_text("p,E,profit\n10,20,800\n20,10,1400\n")
    result = harvest.compare(harvest.load("schaefer"), table)
    assert [row.verdict for row in result.rows] == ["agrees", "agrees"]
    assert result.claims[0].gain == pytest.approx(2025 - 1400)


def test_a_workbooks_formats(read):
    sheet = [
        ["E1 (%)", "E2", "profit"],
        [(0.038, "0.0%"), (1 / 3, "0.##"), (1182.5801234567891, "0.##")],
        [2, (0.004999999999999991, "0.0"), (1182580.1234567891, "#,##0.0,")],
    ]
    assert read(sheet, "table.xlsx") == [
        ("1182.58", {"E1": "0.038", "E2": "0.33"}),
        ("1.1826e6", {"E1": "0.02", "E2": "0.00499999999999999"}),
    ]


def test_merged_cells_hidden_rows_far_rows_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    for line in [["E", "p", "profit"], [10, 12, 760], [20, None, 1040], [30, 10, 1]]:
        book.active.append(line)
    book.active.merge_cells("B2:B3")
    book.active.row_dimensions[4].hidden = True
    for column, value in enumerate([25, 10, 750], 1):
        book.active.cell(25_000, column, value)
    for title, lines in {"More": [["E", "x"], [10, 900]], "Workings": [["E", "x"], ["?", 3]]}.items():
        sheet = book.create_sheet(title)
        for line in lines:
            sheet.append(line)
    book.save(tmp_path / "table.xlsx")
    result = harvest.compare(harvest.load("schaefer"), tmp_path / "table.xlsx")
    assert [row.verdict for row in result.rows] == ["agrees", "agrees", None, "agrees", "differs"]
    assert any("sheet 'Workings' was left out" in note for note in result.notes)


def test_the_limit_counts_rows_of_numbers(read):
    text = "Table 1\nE1,E2,profit\n" + "0,0,1\n" * 5000
    assert len(read(text + "Source: a paper\n")) == 5000
    with pytest.raises(harvest.CaseError, match="limit of 5,000 rows"):
        read(text + "0,0,1\n")


@pytest.mark.parametrize(
    ("method", "size", "message"),
    [
        (zipfile.ZIP_STORED, 21, "limit of 20 MB"),
        (zipfile.ZIP_DEFLATED, 101, "unpacks to more than .* 100 MB"),
    ],
)
def test_the_limits_on_a_workbooks_size(read, method, size, message):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", method, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(size * 10**6))
    with pytest.raises(harvest.CaseError, match=message):
        read(raw.getvalue(), "table.xlsx")
