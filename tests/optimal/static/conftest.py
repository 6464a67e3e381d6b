import pytest


@pytest.fixture
def fishery(case_from):
    """A one-stock case; by default Gordon–Schaefer's, whose optimum is E = 20, x = 600, profit 800."""

    def build(
        rate="r*x*(1 - x/K) - q*E*x", effort='revenue = "p*q*E*x"\ncost = "c*E"', more="", state="", **values
    ):
        parameters = {"r": 0.5, "K": 1000, "q": 0.01, "p": 10, "c": 20, **values}
        lines = "\n".join(f"{name} = {value!r}" for name, value in parameters.items())
        return case_from(
            f'[parameters]\n{lines}\n[states.x]\nrate = "{rate}"\n{state}\n[efforts.E]\n{effort}\n{more}'
        )

    return build
