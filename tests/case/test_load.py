import pickle
from pathlib import Path

import numpy as np
import pytest

import harvest
from harvest.case import limits
from harvest.case.bundled import bundled
from harvest.model.model import model_of

GREEK = """\
title = "Growth – with migration"
[parameters]
"σ1" = { value = -0.5, label = "Migration" }
"μ" = 2
[states."ξ"]
rate = "μ + σ1*ξ"
initial = 3
"""
SMALL = "[states.x]\nrate = '1 - x'\n"


def saved(folder, content, name="case.toml"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, overrides=None):
    with pytest.raises(harvest.CaseError) as caught:
        harvest.load(path, overrides)
    (problem,) = caught.value.problems
    return problem


def test_a_format_1_file_keeps_its_meaning():
    case = harvest.load(Path(__file__).parent / "frozen" / "format-1.toml")
    values = {"r": 0.08, "K": 4e5, "q": 1e-5, "p": 2, "c": 0.8, "σ": 0.5, "discount": 0.05}
    assert case.parameters == pytest.approx(values)
    assert case.warnings == ()
    model, spec = model_of(case), case._spec
    assert model.rate(model.initial, model.held) == pytest.approx([8000 - 2000, -2 + 0.5 + 3])
    assert model.profit(model.initial, model.held) == pytest.approx(4000 - 800)
    assert model.slack(model.initial, model.held) == pytest.approx([160_000])
    assert (*model.u_min, *model.u_max, *model.x_min) == (10, 20_000, 0, float("-inf"))
    assert (spec.dynamic.horizon, spec.dynamic.final, spec.static.coexist) == (50, {"x": 200_000}, False)
    assert spec.bifurcation.range == pytest.approx((0, 8000))
    assert spec.parameters["K"].label == "Capacity"
    assert case.scenario("dear").parameters["c"] == pytest.approx(1.6)


@pytest.mark.parametrize(
    "path", [*bundled("cases").values(), *bundled("models").values()], ids=lambda p: p.name
)
def test_bundled_files_load_without_a_warning(path):
    assert harvest.load(path).warnings == ()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1253"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    case = harvest.load(saved(tmp_path, GREEK.replace("\n", line_end).encode(encoding)))
    assert (case.title, case.states) == ("Growth – with migration", ("ξ",))
    assert case.parameters == {"σ1": -0.5, "μ": 2}
    assert ["Windows-1253" in warning for warning in case.warnings] == [True] * (encoding == "cp1253")


@pytest.mark.parametrize(("title", "encoding"), [("Pêche à Sète, 5 €", "cp1252"), ("Треска", "cp1251")])
def test_a_code_page_is_read_and_said_to_be_a_guess(tmp_path, title, encoding):
    case = harvest.load(saved(tmp_path, f'title = "{title}"\n{SMALL}'.encode(encoding)))
    assert case.title == title
    assert f"'{title.split()[0]}'" in case.warnings[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"PK\x03\x04\x14\x00\x06", "plain text"),
        (b"{\\rtf1\\ansi r = 1}", "plain text"),
        (GREEK.encode() + b"# \xe9", "not UTF-8"),
        (GREEK.replace("–", "-").encode("gbk"), "save it as plain text in UTF-8"),
        (GREEK.encode("utf-16")[:-1], "not UTF-16"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, words):
    assert words in refusal(saved(tmp_path, content)).cause


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"σ1"', "σ1"),
        ('[states."ξ"]', "[ states . ξ ]"),
        ('[states."ξ"]\nrate = "μ + σ1*ξ"\ninitial = 3', '[states]\nξ = { rate = "μ + σ1*ξ", initial = 3 }'),
        ("-0.5", "−0.5"),
        (" = ", "\u00a0=\u00a0"),
        ('"μ + σ1*ξ"', "“μ + σ1*ξ”"),
        ('"μ + σ1*ξ"', "‘μ + σ1*ξ’"),
        ('"Migration"', '"Migration”'),
        ("μ + σ1*ξ", "\u00b5 + 𝜎₁·𝜉\u200b"),
        (GREEK, f"```toml\n{GREEK}```"),
        ("[parameters]", "\ufeff[parameters]"),
    ],
)
def test_typed_forms_read_like_the_clean_file(case_from, old, new):
    case = case_from(GREEK.replace(old, new))
    assert case.parameters == {"σ1": -0.5, "μ": 2}
    assert model_of(case).rate([3], []) == pytest.approx([0.5])


def test_text_in_quotes_is_left_alone(case_from):
    title = "“α” − β = [γ] # δ\u00a0’"
    assert case_from(f'title = "{title}" # “σ = 1\n{SMALL}').title == title


def test_look_alikes_are_two_names_where_a_file_declares_both(case_from):
    case = case_from("[parameters]\nε = 1\nϵ = 10\n[states.x]\nrate = 'ε - ϵ*x'")
    assert model_of(case).rate([1], []) == pytest.approx([-9])


def test_a_look_alike_changes_the_model_s_parameter(tmp_path):
    saved(tmp_path, GREEK, "models/m.toml")
    path = saved(tmp_path, "model = 'models\\m'\n[parameters]\n\u00b5 = 7")
    assert harvest.load(path, {"σ₁": "−1"}).parameters == {"σ1": -1, "μ": 7}


@pytest.mark.parametrize(
    "name", ["pi", "exp", "min", "lambda", "E", "I", "e", "inf", "nan", "value", "π", "x̄"]
)
def test_any_identifier_is_the_user_s(case_from, name):
    as_parameter = case_from(f"[parameters]\n{name} = 3\nk = '2*{name}'\n[states.x]\nrate = 'k*exp(0) - x'")
    as_state = case_from(f"[states.{name}]\nrate = '6 - min({name}, 9)'\ninitial = 1")
    for case in (as_parameter, as_state):
        assert model_of(case).rate([1], []) == pytest.approx([5])


def test_a_fault_in_a_model_names_the_model_s_file(tmp_path):
    saved(tmp_path, "\n[states.x]\nrate = 'oops'", "m.toml")
    problem = refusal(saved(tmp_path, "model = 'm.toml'\n[states.x]\ninitial = 1"))
    assert (Path(problem.file).name, problem.line) == ("m.toml", 3)


def test_a_bundled_name_that_hides_a_local_file_is_warned_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, SMALL, "schaefer.toml")
    saved(tmp_path, SMALL, "halibut.toml")
    assert '"schaefer.toml"' in harvest.load(saved(tmp_path, "model = 'schaefer'")).warnings[0]
    assert "write halibut.toml" in harvest.load("halibut").warnings[0]
    assert harvest.load("halibut.toml").efforts == ()


def test_a_bundled_model_serves_as_a_case():
    assert harvest.load("schaefer").efforts == ("E",)


def test_a_missing_file_gets_the_likely_name(tmp_path):
    saved(tmp_path, SMALL, "cod.toml.txt")
    assert "'cod.toml.txt'" in refusal(tmp_path / "cod.toml").cause
    assert "'halibut'" in refusal("halibt").cause
    assert "folder" in refusal(tmp_path).cause


def test_a_case_survives_pickling():
    case = harvest.load("schaefer", {"K": 50})
    assert pickle.loads(pickle.dumps(case)).with_overrides({"r": 1})._spec.efforts["E"].max == 200


def chain(table, step, count):
    lines = "".join(f"d{n + 1} = '{step.format(f'd{n}')}'\n" for n in range(count))
    return f"[{table}]\nd0 = 1\n{lines}[states.x]\nrate = 'd{count} - x'"


TOO_MUCH = {
    "bytes": SMALL + "#" * limits.FILE_BYTES,
    "keys": "".join(f"k{n} = 1\n" for n in range(limits.KEYS + 1)),
    "states": "".join(f"[states.x{n}]\nrate = 0\n" for n in range(limits.ENTRIES["states"] + 1)),
    "lists": "a = " + "[" * 100_000,
    "tables": "a = " + "{b = " * 100_000,
    "dots": "a" + ".a" * 100_000 + " = 1",
    "heading": "[a" + '."a"' * 100_000 + "]",
    "parentheses": f"[states.x]\nrate = '{'(' * 5000}x{')' * 5000}'",
    "signs": f"[states.x]\nrate = '{'-' * 5000}x'",
    "length": f"[states.x]\nrate = '{'x + ' * 100_000}x'",
    "doubling": chain("definitions", "{0} + {0}", 60),
    "tied doubling": chain("parameters", "{0}*{0}", 60),
    "chain": chain("definitions", "{} + x", 1500),
    "tower": "[states.x]\nrate = 'x^9^9^9'",
    "tower in a limit": SMALL + "max = '9^9^9^9'",
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_limits(tmp_path, name):
    assert "limit" in refusal(saved(tmp_path, TOO_MUCH[name])).cause


def test_models_may_not_include_one_another_without_end(tmp_path):
    for n in range(limits.MODELS + 2):
        saved(tmp_path, f"model = 'm{n + 1}.toml'", f"m{n}.toml")
    assert "limit" in refusal(tmp_path / "m0.toml").cause
    saved(tmp_path, "model = 'm0.toml'", "m2.toml")
    assert "circle" in refusal(tmp_path / "m0.toml").cause


@pytest.mark.parametrize("line", ["d{0} = 'u{0}'", "d{0} = 'd{0}'", "d{0} = ?"])
def test_a_flood_of_faults_is_cut_short(case_from, line):
    with pytest.raises(harvest.CaseError) as caught:
        case_from(SMALL + "[definitions]\n" + "\n".join(line.format(n) for n in range(300)))
    assert limits.MESSAGES <= len(caught.value.problems) <= limits.MESSAGES + 1


def test_a_case_can_be_text_or_a_dictionary():
    text = '  model = "schaefer"\n  [parameters]\n  r = 0.25\n'
    tables = {"model": "schaefer", "title": None, "parameters": {"r": np.float32(0.25)}}
    expected = harvest.load("schaefer", {"r": 0.25, "K": 7}).parameters
    cases = [harvest.load(given, {"K": 7}) for given in (text, tables)]
    tables["parameters"]["r"] = 9
    assert [pickle.loads(pickle.dumps(case)).parameters for case in cases] == [expected] * 2
    assert harvest.load('model = "schaefer"').name == "case"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ('model = "schaefer"\nstates.x.rate = "r*y"', "<text>:2: states.x.rate"),
        ({"states": {"x": {"rate": "y"}}}, "<dictionary>: states.x.rate"),
        ({"states": {"x": {"rate": lambda x: x}}}, "cannot hold function values"),
    ],
)
def test_faults_in_text_and_dictionaries_are_placed(given, message):
    with pytest.raises(harvest.CaseError, match=message):
        harvest.load(given)


def test_an_analysis_takes_whatever_load_does():
    case = harvest.load("schaefer")
    for given in ("schaefer", bundled("models")["schaefer"], {"model": "schaefer"}):
        assert harvest.equilibria(given).points == harvest.equilibria(case).points
    assert pickle.loads(pickle.dumps(harvest.equilibria)) is harvest.equilibria
