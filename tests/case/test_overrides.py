import numpy as np
import pytest

import harvest


@pytest.fixture(scope="module")
def case():
    return harvest.load("schaefer")


@pytest.mark.parametrize(
    "value", [2, "2", " 2.0 ", "4/2", "K/500", np.float32(2), np.int64(2), np.array(2.0)]
)
@pytest.mark.parametrize("name", ["r", " r ", "parameters.r", "parameters.r.value", "r.value"])
def test_what_is_tied_follows_and_the_label_stays(case, name, value):
    changed = case.with_overrides({name: value})
    assert changed._spec.efforts["E"].max == 400
    assert changed._spec.parameters["r"].label == case._spec.parameters["r"].label != ""
    assert case.parameters["r"] == 0.5


@pytest.mark.parametrize(
    "changes", [{"states.x.initial": 7}, {"x.initial": "7"}, {"states": {"x": {"initial": 7}}}]
)
def test_dotted_keys(case, changes):
    assert case.with_overrides(changes)._spec.states["x"].initial == 7


@pytest.mark.parametrize("text", ["2020", "1.50", "true", "[draft]", "Cod #2", "2020-01-01"])
def test_a_text_key_keeps_its_text(case, text):
    changed = case.with_overrides({"title": text, "states.x.label": text})
    assert changed.title == changed._spec.states["x"].label == text


def test_the_recorded_overrides_give_the_same_case(case):
    changed = case.with_overrides({"r": 1}).with_overrides({"parameters.r": 2}).with_overrides({"r": 3})
    assert harvest.load("schaefer", changed.overrides).parameters["r"] == 3


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("k", "1", "did you mean 'K'"),
        ("parameters.k", "1", "did you mean 'K'"),
        ("x", "1", "states.x.initial"),
        ("states.x", "1", "states.x.initial"),
        ("states.X.initial", "1", "did you mean 'x'"),
        ("state.x.initial", "1", "did you mean 'states'"),
        ("states.x.intial", "1", "did you mean 'initial'"),
        ("horizon", "1", "dynamic.horizon"),
        ("states..x", "1", "dotted key"),
        ("", "1", "dotted key"),
        ("model", "other", "only in the file"),
        ("published.1.printed", "1", "list"),
        ("r", "", "empty"),
        ("r", "0,5", "write 0.5"),
        ("r", "1\nK = 2", "cannot read"),
        ("r", "inf", "finite"),
        ("r", "2*r", "circular"),
        ("r", "9^9^9^9", "limit"),
        ("discount", "5%", "write 0.05"),
        ("E", "-1", "below its min"),
    ],
)
def test_a_bad_override_gets_one_message(name, value, words):
    with pytest.raises(harvest.CaseError) as caught:
        harvest.load("schaefer", {name: value})
    (problem,) = caught.value.problems
    assert words in problem.cause


def test_an_effort_set_past_its_limit_is_a_warning():
    (warning,) = harvest.load("schaefer", {"E": "150"}).warnings
    assert "above its max (100)" in warning


@pytest.mark.parametrize("overrides", [{"E.min": 60}, {"E.max": 40}, {"r": 0.1}])
def test_a_limit_moved_past_the_held_effort_is_a_warning(case_from, overrides):
    (warning,) = case_from("model = 'schaefer'\nefforts.E.value = 50", overrides).warnings
    assert "the held effort 50" in warning
