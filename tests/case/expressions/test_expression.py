import math

import pytest

from harvest.case.expressions.expression import parse, parse_relation

VALUES = {"x": 3.0, "y": 2.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("x - y - 1", 0),
        ("12/x/y", 2),
        ("1_000.5e-1 + .5 + 1.", 101.55),
        ("cos(pi)", -1),
        ("−x² – y", -11),
        ("x·y × 2 ÷ 4", 3),
        ("1.5×10⁻³", 0.0015),
        ("5·10³", 5000),
        ("2.5·10^2", 250),
        ("(x + 1)²*y⁰", 16),
        ("y^x²", 512),
        ("x*[1 - y/{x + 1}]", 1.5),
        ("ｘ＋１", 4),
        ("max(0,1 - x)", 0),
        ("min(1,5*x)", 1),
        ("max(0.5,1.5,y)", 2),
        ("min(x, 1, 5)", 1),
        ("1/(1 + exp(1000*x))", 0),
        ("exp(-1/(x - 3))", 0),
    ],
)
def test_values(text, value):
    assert parse(text).evaluate(VALUES) == pytest.approx(value)


@pytest.mark.parametrize("text", ["sqrt(-x)", "(-x)^0.5", "(x - 3)/(y - 2)", "max(1, log(-x))"])
def test_what_is_undefined_is_nan(text):
    assert math.isnan(parse(text).evaluate(VALUES))


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os')", "x.real", "x if y else 1", "lambda: 1", "x; y", "x @ y", "x // y", "x[1"),
        *("1.2.3", "(x]", "x²^2", "xⁿ", "½*x", "٣", "exp(x, y)", "min(x)", "exp()", "x\0"),
        *("1e999", "1e-999", "0e999999999", "exp(exp(9))", "1/10^400", "2·5"),
    ],
)
def test_refused(text):
    with pytest.raises(ValueError, match=r"\w+ \w+"):
        parse(text)


@pytest.mark.parametrize(("text", "slack"), [("x ≥ y", 1), ("x ≤ y", -1), ("x<=-y", -5), ("x == 1", 2)])
def test_slack_is_positive_where_an_inequality_holds(text, slack):
    relation = parse_relation(text)
    assert relation.slack(relation.left.evaluate(VALUES), relation.right.evaluate(VALUES)) == slack
