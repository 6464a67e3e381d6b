import itertools
import textwrap

import pytest

import harvest


@pytest.fixture
def case_from(tmp_path):
    """Load a case from TOML text, with overrides as for --set."""
    numbers = itertools.count()

    def load(text, overrides=None):
        path = tmp_path / f"case{next(numbers)}.toml"
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return harvest.load(path, overrides)

    return load
