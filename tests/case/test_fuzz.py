"""Seeded property tests: input is read rightly or refused with a CaseError, and nothing else happens."""

import contextlib
import math
import operator
import os
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

import harvest
from harvest.case.expressions.expression import parse
from harvest.case.text.source import read_source
from harvest.model.model import model_of

# For a longer search, set HARVEST_FUZZ to the number of examples.
seeded = settings(
    max_examples=int(os.environ.get("HARVEST_FUZZ", 150)), derandomize=True, deadline=None, database=None
)

FROZEN = Path(__file__).parent / "frozen"
CASE = (FROZEN / "format-1.toml").read_text(encoding="utf-8")
MODEL = (FROZEN / "format-1-model.toml").read_text(encoding="utf-8")
WORDS = sorted(set(re.findall(r"\w+|\S", CASE + MODEL)))
JUNK = st.sampled_from(
    [*WORDS, *"\n\\'“”−²·%\0", "nan", "inf", "[]", "{}", '"""', "true", "1979-05-27", "[["]
)
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), JUNK),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=3),
    max_leaves=4,
)
# Each spelling of an operator, with its precedence and meaning.
OPERATORS = [
    *((sign, 1, operator.sub) for sign in "-−–"),
    *((sign, 2, operator.mul) for sign in "*·×"),
    ("+", 1, operator.add),
    ("/", 2, lambda a, b: a / b if b else math.nan),
]


def combine(parts):
    """Write two terms with the fewest parentheses that the school rules allow."""
    (left, a, rank_a), (sign, rank, apply), (right, b, rank_b) = parts
    left, right = f"({left})" if rank_a < rank else left, f"({right})" if rank_b <= rank else right
    return f"{left} {sign} {right}", apply(a, b), rank


TERMS = st.recursive(
    st.sampled_from([("x", 3.0, 3), ("σ", 0.5, 3), ("x²", 9.0, 3), ("-σ^2", -0.25, 3), ("1e1", 10.0, 3)]),
    lambda terms: st.tuples(terms, st.sampled_from(OPERATORS), terms).map(combine),
    max_leaves=12,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def load_or_refuse(path, overrides=None):
    try:
        model = model_of(harvest.load(path, overrides))
    except harvest.CaseError as error:
        assert error.problems
        assert all(problem.file and problem.cause and "\n" not in str(problem) for problem in error.problems)
    else:
        assert model.initial is None or all(map(math.isfinite, model.rate(model.initial, model.held)))


@seeded
@given(TERMS)
def test_an_expression_has_the_value_of_its_tree(term):
    text, value, _ = term
    assert math.isnan(value) or parse(text).evaluate({"x": 3.0, "σ": 0.5}) == value


@seeded
@given(st.text() | st.lists(JUNK, max_size=9).map("".join))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(ValueError):
        expression = parse(text)
        assert isinstance(expression.evaluate(dict.fromkeys(expression.names, 0.0)), float)


@seeded
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 9999), JUNK | st.just("")), min_size=1, max_size=3))
def test_a_mistyped_file_is_loaded_or_refused(folder, edits):
    files = [re.findall(r"\w+|\W", text.partition("\n")[2]) for text in (CASE, MODEL)]
    for which, at, junk in edits:
        files[which][at % len(files[which])] = junk
    for name, words in zip(("format-1.toml", "format-1-model.toml"), files, strict=True):
        (folder / name).write_text("".join(words), encoding="utf-8")
    load_or_refuse(folder / "format-1.toml")


FAMILY = """
indices = { a = "1..A", j = { range = "0..1" } }
[parameters]
A = 3
n = 2
"w[a]" = [1, 2, 3]
"m[a, j]" = "a + j"
[definitions]
S = "sum(if(a >= n, w[a]*N[a], 0))"
[states."N[a]"]
next = "sum(m[a, j])*N[a - 1] - E[mod(a, 2)](t - 1)"
history = "a - t"
[states."N[1]"]
next = "S(t - n)"
[efforts."E[j]"]
max_change = 1
catch = { "N[a]" = "E[j]" }
revenue = "if(1 < t <= 4, floor(t), j)*E[j]"
[constraints]
"low[a]" = { holds = "N[a] >= 1", when = "t > a" }
all = "total(sum(E[j])) <= 9"
[dynamic]
horizon = "free"
final = { "N[A]" = ">= 1" }
"""
PIECES = st.sampled_from(sorted({*re.findall(r"\w+|\S", FAMILY), "", "rate", "nan", "1e300", "-1", "true"}))


@seeded
@given(st.sampled_from(["next", "rate"]), st.lists(st.tuples(st.integers(0, 9999), PIECES), max_size=2))
def test_a_mistyped_family_is_loaded_or_refused(folder, law, edits):
    words = re.findall(r"\w+|\W", FAMILY.replace("next", law))
    for at, piece in edits:
        words[at % len(words)] = piece
    (folder / "family.toml").write_text("".join(words), encoding="utf-8")
    load_or_refuse(folder / "family.toml") if edits else harvest.load(folder / "family.toml")


def keys(node, key=()):
    for part, item in node.items() if isinstance(node, dict) else ():
        yield ".".join((*key, part))
        yield from keys(item, (*key, part))


KEYS = sorted({*keys(tomllib.loads(CASE)), *keys(tomllib.loads(MODEL))})


@seeded
@given(st.dictionaries(st.sampled_from(KEYS) | st.lists(JUNK, max_size=3).map(".".join), VALUES, max_size=3))
def test_any_override_is_applied_or_refused(overrides):
    load_or_refuse(FROZEN / "format-1.toml", overrides)


@seeded
@given(st.binary(max_size=60))
def test_any_bytes_are_refused(folder, content):
    (folder / "bytes.toml").write_bytes(content)
    with pytest.raises(harvest.CaseError):
        harvest.load(folder / "bytes.toml")


@seeded
@given(
    st.sampled_from(['"', "'", '"""', "'''"]),
    st.lists(st.sampled_from([*"\"'#=[]{},.\n “”’−σ", "\\\\", '\\"', "\\\n"]), max_size=8).map("".join),
)
def test_mending_leaves_valid_toml_as_it_is(folder, quote, inside):
    text = f'a = {quote}{inside}{quote} # it’s "\nb = [ # [\n 1.5,\n {{ c.d = "σ" }} ]\n'
    with contextlib.suppress(tomllib.TOMLDecodeError):
        expected = tomllib.loads(text)
        (folder / "valid.toml").write_text(text, encoding="utf-8")
        assert read_source(folder / "valid.toml", "valid.toml").data == expected
