import numpy as np
import pytest

from harvest.estimation import analysis
from harvest.estimation.problem import Problem
from harvest.estimation.records import records_of


@pytest.fixture
def write(tmp_path):
    """Save columns as a CSV file beside the cases, with years from 1990."""

    def save(name, **columns):
        rows = zip(range(1990, 3000), *columns.values(), strict=False)
        lines = [",".join("" if np.isnan(value) else f"{value:.15g}" for value in row) for row in rows]
        (tmp_path / name).write_text("\n".join([",".join(["year", *columns]), *lines]))

    return save


@pytest.fixture
def profiled():
    """A fit's intervals, without its draws and refits."""

    def search(case):
        with np.errstate(all="ignore"):
            return analysis._search(Problem(case, records_of(case)))

    return search
