import pytest


@pytest.fixture
def system(case_from):
    """A case from rates by state, each `rate` or `(rate, initial)` or `(rate, initial, more keys)`."""

    def load(rates, parameters=None, overrides=None, tables=""):
        lines = ["[parameters]", *(f"{name} = {value!r}" for name, value in (parameters or {}).items())]
        for name, entry in rates.items():
            rate, *rest = (entry,) if isinstance(entry, str) else entry
            lines += [
                f"[states.{name}]",
                f'rate = "{rate}"',
                *(f"initial = {x}" for x in rest[:1]),
                *rest[1:],
            ]
        return case_from("\n".join([*lines, tables]), overrides)

    return load


@pytest.fixture
def predator_prey(system):
    """Rosenzweig and MacArthur's model with the prey in units of X, the predator in Y and time in T.

    The predator enters at K = X, and the Hopf point is at K = 3X.
    """

    def load(K, X=1.0, Y=1.0, T=1.0, overrides=None):
        rates = {"x": "(x*(1 - x/K) - X*x/(X + x)*y/Y)/T", "y": "y*(x/(X + x) - d)/T"}
        return system(rates, {"K": K * X, "X": X, "Y": Y, "T": T, "d": 0.5}, overrides)

    return load
