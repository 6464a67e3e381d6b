import harvest


def mapped(case, vary, points):
    table = {"parameters": list(vary), "ranges": list(vary.values()), "points": points}
    result = harvest.stability_map(case.with_overrides({f"stability_map.{k}": v for k, v in table.items()}))
    assert result.status == "verified", result.message
    first, second = (axis.tolist() for axis in result.axes.values())
    return {
        (a, b): result.regions[result.cells[i][j]] for i, a in enumerate(first) for j, b in enumerate(second)
    }


def test_the_map_of_competition(system):
    case = system({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - b*x)"}, {"a": 1, "b": 1})
    for (a, b), region in mapped(case, {"a": [0.5, 1.5], "b": [0.4, 1.6]}, 4).items():
        expected = [("x",)] * (a > 1) + [("y",)] * (b > 1) or [()]
        assert [item.absent for item in region.attractors] == expected
        assert region.bistable == (a > 1 and b > 1)


def test_the_map_carries_a_cycle_into_the_bistable_region(system):
    growth = "a + b*(x^2 + y^2) - (x^2 + y^2)^2"
    rates = {"x": (f"x*({growth}) - y", 1, "min = -9"), "y": (f"y*({growth}) + x", 1, "min = -9")}
    for (a, b), region in mapped(
        system(rates, {"a": 0, "b": 1}), {"a": [-0.65, 0.1], "b": [1, 2]}, 4
    ).items():
        expected = ["cycle"] * (a > -(b**2) / 4) + ["equilibrium"] * (a < 0)
        assert [item.kind for item in region.attractors] == expected
