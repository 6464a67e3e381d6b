import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

import harvest
from harvest.case.bundled import bundled
from harvest.case.json_schema import PATH, case_schema
from harvest.case.text.source import read_source

SHIPPED = json.loads(PATH.read_text(encoding="utf-8"))
FILES = [
    *bundled("cases").values(),
    *bundled("models").values(),
    *Path(__file__).parent.glob("frozen/*.toml"),
]


def test_the_shipped_schema_is_current():
    Draft202012Validator.check_schema(SHIPPED)
    assert case_schema() == SHIPPED, "run: python -m harvest.case.json_schema"


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_bundled_files_are_strict_toml_and_valid(path):
    data = tomllib.loads(path.read_text(encoding="utf-8"))
    assert data == read_source(path, path.name).data
    assert [error.message for error in Draft202012Validator(SHIPPED).iter_errors(data)] == []


@pytest.mark.parametrize(
    ("text", "valid"),
    [
        ("parameters.r = 0.08\nstates.x.rate = 'r'", True),
        ("model = 'schaefer'\nparameters.r.unit = '1/year'\nstates.x.initial = 'K/2'", True),
        ("model = 'schaefer'\nefforts.E = { max = inf, catch = { x = 'q*E*x' } }", True),
        ("model = 'schaefer'\npublished = [{ quantity = 'x', printed = '1', where = 'x > 0' }]", True),
        ("title = 'No states'", False),
        ("states.x.initial = 1", False),
        ("parameters.r.unit = '1/year'\nstates.x.rate = 'r'", False),
        ("model = 'schaefer'\nstates.x.intial = 1", False),
        ("model = 'schaefer'\nformat = 2", False),
        ("model = 'schaefer'\nscenarios.a.only = ['dinamic']", False),
        ("model = 'schaefer'\npublished = [{ quantity = 'x' }]", False),
    ],
)
def test_the_schema_agrees_with_the_loader(case_from, text, valid):
    try:
        loaded = bool(case_from(text))
    except harvest.CaseError:
        loaded = False
    assert loaded == Draft202012Validator(SHIPPED).is_valid(tomllib.loads(text)) == valid
