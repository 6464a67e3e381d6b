"""Numbers, equations and escaping."""

import html
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings, strategies as st
from markdown_it import MarkdownIt

from harvest.report.formats import escape
from harvest.report.formats.maths import LATEX, MATHML, typeset
from harvest.report.shared.document import Equation
from harvest.report.shared.words import number


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (5346.3275, "5,346"),
        (132683.6252, "132,684"),
        (10.6266508, "10.63"),
        (-0.0376431, "−0.03764"),
        (0.99999, "1"),
        (1.2e-7, "1.2e−7"),
        (-0.0, "0"),
        (0.5 - 2j, "0.5 − 2i"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("a + (b - c)", "a + b - c"),
        ("a*(b + c)/d", r"\frac{a\, \left(b + c\right)}{d}"),
        ("(a/b)^2", r"{\left(\frac{a}{b}\right)}^{2}"),
        ("(-a)^2 - -b", r"{\left(-a\right)}^{2} - \left(-b\right)"),
        ("-(a + b)", r"-\left(a + b\right)"),
        ("a*-b", r"a\, \left(-b\right)"),
        ("2*3*1e-5", r"2 \cdot 3 \cdot 1 \times {10}^{-5}"),
        ("σ1*beta*x_max", r"\sigma_{1}\, \beta\, x_{\mathrm{max}}"),
        ("sqrt(abs(x))*exp(y)", r"\sqrt{\left|x\right|}\, \exp\left(y\right)"),
    ],
)
def test_equations_keep_their_meaning(expression, expected):
    equation = Equation("y", expression)
    assert "".join(typeset(equation, LATEX)) == f"y = {expected}"
    page = ElementTree.fromstring(f"<math>{''.join(typeset(equation, MATHML))}</math>")
    assert "".join(page.itertext()).count("(") == expected.count(r"\left(")


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("<>|$%=&*_`[]()#!~\\-+.1a ;", min_size=1).map(str.strip).filter(bool))
def test_any_text_survives_markdown(text):
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(escape.markdown(text))
    assert page.count("<") == 2
    assert html.unescape(page) == f"<p>{text}</p>\n"


def test_latex_and_spreadsheets():
    assert escape.latex("λⁿ + a₁λⁿ⁻¹ ≠ √x′").isascii()
    assert (
        escape.latex(r"5% of $x_1 & \input{a} σ") == r"5\% of \$x\_1 \& \textbackslash{}input\{a\} $\sigma$"
    )
    cells = ["=1+1", " @x", "-2+3", "-0.41", "a=b"]
    assert [escape.spreadsheet(cell) for cell in cells] == ["'=1+1", "' @x", "'-2+3", "-0.41", "a=b"]
