import json

import pytest

import harvest
from harvest.report.analyses import summary, wording
from harvest.report.shared import style
from harvest.report.shared.document import Figure, Table

AWKWARD = """
[parameters]
r = { value = 1, label = "$r_{ <b>" }
[states.x]
label = "$x^{ | <script>"
rate = "r*x*(x/0.2 - 1)*(1 - x) - E*x"
initial = 0.9
[efforts.E]
value = 0.6
max = 1
revenue = "E*x"
[stability_map]
parameters = ["E", "r"]
ranges = [[0, 1], [0.5, 1.1]]
points = 4
[persistence]
samples = 6
[conditions.wrong]
label = "Theorem 9"
claim = "persistent"
"""


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("equilibria", "With E = 0.6, there are exactly 3 equilibria (proved). 2 are stable"),
        ("simulate", "leads to an equilibrium (x = 0.8). With no harvest"),
        ("bifurcation", "a fold at 0.8. There is more than one attractor from 0 to 0.8."),
        ("stability_map", "of the map is bistable"),
        ("persistence", "Refuted here: Theorem 9."),
    ],
)
def test_each_analysis_is_worded_tabled_and_drawn(case_from, name, words):
    result = getattr(harvest, name)(case_from(AWKWARD))
    assert words in summary(name, result)[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["status"] == "verified"
    blocks = wording(name).section(result).blocks
    assert all(len(row) == len(b.columns) for b in blocks if isinstance(b, Table) for row in b.rows)
    assert b"<svg" in style.save(style.render(next(b for b in blocks if isinstance(b, Figure))), "svg")


def test_a_diagram_shows_cycles_and_both_kinds_of_branch():
    figure = harvest.bifurcation(harvest.load("pp2")).plot()
    labels = {text.get_text() for text in figure.legends[0].get_texts()}
    assert {"Stable equilibrium", "Unstable equilibrium", "Stable cycle", "Hopf point", "Fold"} <= labels
