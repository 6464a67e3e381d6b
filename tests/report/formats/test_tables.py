"""Wide tables, the workbook, and characters that a format lacks."""

import io
import math
import re

import numpy as np
import openpyxl
import pytest

from harvest.report.formats.html import block_html
from harvest.report.formats.tables import as_latex
from harvest.report.formats.workbook import as_workbook
from harvest.report.shared import style
from harvest.report.shared.document import Figure, Table


def test_a_wide_table_is_set_in_parts_that_lose_no_column():
    columns = ["Point", *(f"stock{i}" for i in range(20)), "Rent"]
    table = Table("wide", "", columns, [["MSY", *[1234567.0] * 21]])
    parts = [re.findall("<th .*?>(.*?)<", part) for part in block_html(table, {}).split("<table>")[1:]]
    assert [name for part in parts for name in part[1:]] == columns[1:]
    assert {(part[0], len(part) <= 9) for part in parts} == {("Point", True)}
    assert (as_latex(table).count("Point &"), as_latex(table).count("Rent")) == (2, 1)


def test_the_workbook_keeps_numbers_and_text_apart():
    row = ["=1+1", "#N/A", 0.125, np.int64(3), True, None, math.nan, math.inf, -1 + 2j]
    table, long = Table("a", "₹", list("abcdefghi"), [row]), Table("b", "", ["t"], [[0.0]] * 30_000)
    tables = {"one" + "x" * 40: table, "two" + "x" * 40: table, "long": long}
    contents, *sheets = openpyxl.load_workbook(io.BytesIO(content := as_workbook("Cod", tables)))
    assert [cell.value for cell in contents["A"]][1:] == [*(sheet.title for sheet in sheets), "(too long)"]
    assert [cell.value for cell in sheets[1][2]] == [*row[:6], None, "inf", "-1.0+2.0j"]
    assert [cell.data_type for cell in sheets[1][2][:3]] == ["s", "s", "n"]
    assert content == as_workbook("Cod", tables)


@pytest.mark.parametrize(
    ("text", "packages"),
    [("Größe in €, δ ≤ 1", []), ("₹", ["fontspec"]), ("Треска", ["fontspec"]), ("鳕鱼", ["xeCJK"])],
)
def test_a_latex_table_names_the_engine_that_it_needs(text, packages):
    latex = as_latex(Table("a", "", [text], [[1.0]]))
    assert re.findall(r"usepackage{(\w+)}", latex)[2:] == packages
    assert ("XeLaTeX" in latex) == bool(packages)


def test_characters_that_a_figure_cannot_show_are_found():
    figure = style.render(Figure("a", "", lambda canvas: canvas.subplots().set_xlabel("Треска δ ₹ 鱼")))
    assert style.missing_characters(figure) == {"鱼"}
