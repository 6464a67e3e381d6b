"""docs/case-file.md says what the loader does."""

import re
from pathlib import Path

import pytest

from harvest.case import limits
from harvest.case.schema.walk import keys_of

PAGE = (Path(__file__).parents[2] / "docs" / "case-file.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "example", re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL), ids=["whole", "map", "family", "merged"]
)
def test_the_examples_load_cleanly(case_from, example):
    case = case_from(example)
    assert (case.parameters["K"], case.warnings) == (400_000, ())


def test_every_key_is_described():
    tables = [(), ("parameters", "r"), ("states", "x"), ("efforts", "E"), ("economics",), ("scenarios", "a")]
    keys = [key for table in tables for key in keys_of(table)]
    assert [key for key in keys if not re.search(rf"`\[*{key}(\.NAME)?\]*`", PAGE)] == []


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+)( MB)? \|", PAGE.partition("## Limits")[2])
    numbers = [int(digits.replace(",", "")) * (10**6 if unit else 1) for digits, unit in stated]
    real = [value for name, value in vars(limits).items() if name.isupper() and isinstance(value, int)]
    assert sorted(numbers) == sorted([*real, *limits.ENTRIES.values()])
