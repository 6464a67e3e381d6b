"""Pickle results with a release, for `test_released.py`. Run it from that release's checkout.

The cases are small, and between them reach every analysis and every kind of record.
"""

import contextlib
import lzma
import pickle
import tempfile
from pathlib import Path

import harvest

CASES = {
    "fishery": """
        model = "schaefer"
        [efforts.E]
        value = 10
        [equilibria]
        [simulate]
        [bifurcation]
        [stability_map]
        parameters = ["E", "r"]
        points = 2
        [persistence]
        samples = 2
        [conditions.growing]
        holds = "r > q*E"
        claim = "persistent"
        [static]
        [dynamic]
        [[singular_path.formulas]]
        label = "Price"
        price_of = "x"
        equals = "p - c/(q*x)"
        [[published]]
        printed = "800"
        quantity = "profit"
        set = { E = 20 }
        optimum = true
        [sweep]
        vary = { p = [8, 10] }
        [uncertainty]
        samples = 16
        parameters.r = { distribution = "uniform", min = 0.4, max = 0.6 }
        [scenarios.allee]
        set = { growth = "r*x*(x/200 - 1)*(1 - x/K)", c = 5, discount = 0.1, "states.x.initial" = 150 }
        only = ["dynamic"]
        [scenarios.neutral]
        set = { growth = "0", E = 0 }
        only = ["equilibria"]
        """,
    "cycles": """
        parameters.a = -0.16
        definitions = { R = "(x - 2)^2 + (y - 2)^2", g = "a + R - R^2" }
        states.x = { rate = "g*(x - 2) - 2*(y - 2)", initial = 3 }
        states.y = { rate = "g*(y - 2) + 2*(x - 2)", initial = 2 }
        simulate.until = 20
        bifurcation = { parameter = "a", range = [-0.3, 0.02] }
        """,
}

if __name__ == "__main__":
    target, stored = Path(__file__).resolve().with_name(f"{harvest.__version__}.pickle.xz"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in CASES.items():
            Path(f"{name}.toml").write_text(text, encoding="utf-8")
            results = harvest.run(f"{name}.toml")
            stored[name] = pickle.dumps(results), results.to_dict()
        try:
            results.case.with_overrides({"b": 1})
        except harvest.CaseError as error:
            stored["error"] = pickle.dumps(error), str(error)
    target.write_bytes(lzma.compress(pickle.dumps(stored)))
