"""Verdicts on [[published]] rows. Expected values are closed forms, or recomputed apart from Harvest."""

import dataclasses
import math

import pytest

import harvest

# x = 1000 − 20 E and profit = 80 E − 2 E² at equilibrium.
SCHAEFER = 'model = "schaefer"\n'
# Equilibria at 0 (stable), 20 (unstable) and 100 (stable).
ALLEE = """
[parameters]
A = 20
[states.x]
rate = "x*(x/A - 1)*(1 - x/100)"
"""
# Stable at 1 and at 3.
TWO_STABLE = '[states.x]\nrate = "-(x - 1)*(x - 2)*(x - 3)"\n'
# The interior equilibrium (1, 1/2) has the polynomial λ² + λ/2 + 1/2.
PREDATOR = """
[states.x]
rate = "x*(1 - x/2) - x*y"
[states.y]
rate = "y*(x - 1)"
"""


@pytest.fixture
def row(case_from):
    def judged(model, keys):
        (found,) = harvest.compare(case_from(f"{model}\n[[published]]\n{keys}")).rows
        return found

    return judged


@pytest.mark.parametrize(
    ("printed", "tolerance", "verdict"),
    [
        ("800", 1, "agrees"),
        ("801", 1, "agrees"),
        ("802", 1, "differs"),
        ("800.1", 0.1, "agrees"),
        ("800.10", 0.01, "differs"),
        ("8.1e2", 10, "agrees"),
        ("8.1×10²", 10, "agrees"),
    ],
)
def test_the_tolerance_is_one_unit_in_the_last_place(row, printed, tolerance, verdict):
    found = row(SCHAEFER, f'quantity = "x"\nprinted = "{printed}"\nset = {{ E = 10 }}')
    assert (found.computed, found.tolerance) == pytest.approx((800, tolerance))
    assert found.verdict == verdict


@pytest.mark.parametrize(
    ("inputs", "widening"),
    [
        ('E = "10.5"', 20 * 0.05),
        ('E = "10.50"', 20 * 0.005),
        ("E = 10.5", 0),
        ('E = "10"', 0),
        ('E = "21/2"', 0),
        ('E = "10.5", "efforts.E.max" = 10.5', 0),
        ('E = "10.5", K = "1000.5"', 0.05 * 1000.5 / 50 + 0.05 * 0.79),
    ],
)
def test_only_rounded_inputs_widen_it(row, inputs, widening):
    found = row(SCHAEFER, f'quantity = "x"\nprinted = "790.000"\nset = {{ {inputs} }}')
    assert found.tolerance == pytest.approx(0.001 + widening)


def test_rounding_past_a_fold_does_not_jump_to_another_branch(row):
    # The upper branch, x = 1 + √(0.52 − h), ends within the rounding of h = 0.5. Another lies near x = 50.
    model = '[parameters]\nh = 0.1\n[states.x]\nrate = "(0.52 - h - (x - 1)^2)*(50 - x)"'
    found = row(model, 'quantity = "x"\nprinted = "30.000"\nset = { h = "0.5" }\nwhere = ["x > 1", "x < 9"]')
    assert found.tolerance == pytest.approx(0.001 + math.sqrt(0.07) - math.sqrt(0.02))
    assert found.verdict == "differs"


@pytest.mark.parametrize(("slip", "verdict"), [("profit + c*E", "explained"), ("profit - c*E", "differs")])
def test_an_explanation_must_reproduce_the_printed_value(row, slip, verdict):
    found = row(
        SCHAEFER, f'quantity = "profit"\nprinted = "800"\nset = {{ E = 10 }}\nexplained_by = "{slip}"'
    )
    assert (found.computed, found.verdict) == (pytest.approx(600), verdict)


@pytest.mark.parametrize("printed", ["20.0", "0.0"])
def test_the_printed_value_never_chooses_the_equilibrium(row, printed):
    found = row(ALLEE, f'quantity = "x"\nprinted = "{printed}"')
    assert (found.computed, found.verdict) == (pytest.approx(100), "differs")


def test_a_row_can_say_which_equilibrium_it_means(row):
    assert "another point" in row(ALLEE, 'quantity = "x"\nprinted = "20.0"').remark
    assert row(ALLEE, 'quantity = "x"\nprinted = "20.0"\nwhere = "x < 50"').verdict == "agrees"
    assert row(PREDATOR, 'quantity = "x"\nprinted = "2.00"\nabsent = ["y"]').verdict == "agrees"
    missing = row(ALLEE, 'quantity = "x"\nprinted = "200"\nwhere = "x > 150"')
    assert (missing.computed, missing.verdict) == (None, "differs")


def test_two_stable_equilibria_need_a_start_or_get_no_verdict(row, case_from):
    keys = 'quantity = "x"\nprinted = "3.00"'
    assert row(TWO_STABLE + "initial = 1.9", keys).computed == pytest.approx(1)
    assert row(TWO_STABLE + "initial = 2.1", keys).computed == pytest.approx(3)
    result = harvest.compare(case_from(f"{TWO_STABLE}[[published]]\n{keys}"))
    assert (result.status, result.rows[0].verdict) == ("unverified", None)
    assert "`where`" in result.message


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ("eigenvalue = 1", -0.25),
        ('eigenvalue = 1\npart = "imaginary"', math.sqrt(7) / 4),
        ('eigenvalue = 2\npart = "imaginary"', -math.sqrt(7) / 4),
        ("coefficient = 1", 0.5),
        ("coefficient = 2", 0.5),
        ('eigenvalue = 1\nabsent = "y"', 1),
    ],
)
def test_eigenvalues_and_coefficients(row, keys, value):
    assert row(PREDATOR, f'printed = "0.1"\n{keys}').computed == pytest.approx(value)


def test_a_row_may_belong_to_a_scenario(row):
    model = SCHAEFER + "[scenarios.rich]\nset = { K = 2000 }"
    assert row(
        model, 'quantity = "x"\nprinted = "1"\nscenario = "rich"\nset = { E = 10 }'
    ).computed == pytest.approx(1600)


def test_the_effort_that_a_printed_state_implies_leaves_the_verdict_alone(case_from):
    keys = 'at = "static"\nquantity = "x"\nprinted = "500"\nimplies = "E"\noptimum = true'
    result = harvest.compare(case_from(f"{SCHAEFER}[[published]]\n{keys}"))
    (found,), (claim,) = result.rows, result.claims
    assert (found.computed, found.verdict) == (pytest.approx(600), "differs")
    assert (found.implied.efforts["E"], found.implied.profit) == pytest.approx((25, 750))
    assert (claim.optimum.profit, claim.gain) == pytest.approx((800, 50))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('quantity = "x"\nprinted = 800', "in quotes"),
        ('quantity = "x"\nprinted = "0,05"', 'write "0.05"'),
        ('printed = "1"', "exactly one of"),
        ('eigenvalue = 2\nprinted = "1"', "from 1 to 1"),
        ('quantity = "x"\nprinted = "1"\nat = "msy"\noptimum = true', "implies"),
    ],
)
def test_bad_rows_are_refused(row, keys, cause):
    with pytest.raises(harvest.CaseError, match=cause):
        row(SCHAEFER, keys)


def test_pratama():
    result = harvest.compare(harvest.load("pratama"))
    rows = {row.printed: row for row in result.rows}
    profits = {
        "31.06066": (50.20764, "differs"),
        "148.87029": (111.13972, "explained"),
        "182.58245": (182.58245, "agrees"),
        "408.16992": (382.67204, "explained"),
        "398.33448": (387.81362, "explained"),
    }
    assert result.status == "verified"
    for printed, (computed, verdict) in profits.items():
        assert (rows[printed].computed, rows[printed].verdict) == (pytest.approx(computed, abs=1e-5), verdict)
    wrong = {printed for printed, row in rows.items() if row.verdict != "agrees"} - profits.keys()
    assert wrong == {"-0.41019", "-0.39129", "0.86699", "0.25231"}
    assert rows["329.7842"].computed == pytest.approx(329.823437, abs=1e-6)
    assert result.claims[0].gain == pytest.approx(388.1311996 - 382.67204, abs=1e-5)


def test_mehta():
    result = harvest.compare(harvest.load("mehta"))
    rows = {row.printed: row for row in result.rows}
    table = {
        "9.51": (189.571, -45.138, "unstable"),
        "6.78": (189.779, -126.232, "unstable"),
        "5.63": (189.719, -155.390, "stable"),
    }
    assert result.status == "verified"
    assert {printed for printed, row in rows.items() if row.verdict != "agrees"} == table.keys()
    for printed, (effort, profit, stability) in table.items():
        point = rows[printed].implied
        assert (point.efforts["E"], point.profit) == pytest.approx((effort, profit), abs=1e-3)
        assert point.stability == stability
    assert "-4551.356" in rows["6.78"].remark.replace("−", "-").replace(",", "")
    assert result.claims[0].held_value == pytest.approx(-25_246, abs=1)


def test_reference_points_and_bifurcations(row):
    rows = harvest.compare(harvest.load("fin-whale")).rows
    assert [found.computed for found in rows] == pytest.approx([200_000, 220_000, 40_000])
    model = SCHAEFER + '[bifurcation]\nparameter = "E"\nrange = [0, 80]'
    assert row(model, 'at = "branch"\nquantity = "E"\nprinted = "50.0"').computed == pytest.approx(50)


FISHERY = '[states.x]\nrate = "x*(1 - x/100) - 0.02*E*x"\n[efforts.E]\nmax = 100\n'
PRICED = FISHERY + 'revenue = "10*0.02*E*x"\ncost = "4*E"\n'


@pytest.mark.parametrize(
    ("model", "keys", "missing"),
    [
        (PRICED, 'at = "msy"\nquantity = "x"\nprinted = "50.0"', "efforts.E.catch"),
        (
            FISHERY + '[economics]\nprofit = "0.2*E*x - 4*E - 1"',
            'at = "open_access"\nquantity = "x"\nprinted = "20.0"',
            "efforts.E.revenue",
        ),
        (
            FISHERY + '[bifurcation]\nparameter = "E"\nrange = [0, 30]',
            'at = "branch"\nquantity = "E"\nprinted = "50.0"',
            "E from 0 to 30",
        ),
        (
            FISHERY + 'revenue = "(10 + cos(t))*0.02*E*x"',
            'quantity = "profit"\nprinted = "160"\nset = { E = 10 }',
            "which time",
        ),
        # Every x = y is at rest, and the roots of the sine have no end.
        ('[states.x]\nrate = "y - x"\n[states.y]\nrate = "x - y"', 'quantity = "x"\nprinted = "7.77"', ""),
        (
            '[states.x]\nrate = "sin(x)"',
            'quantity = "x"\nprinted = "3.14e15"\nwhere = "x > 3e15"',
            "not proved",
        ),
    ],
)
def test_a_row_that_could_not_be_computed_has_no_verdict(row, model, keys, missing):
    found = row(model, keys)
    assert found.verdict is None
    assert missing in found.remark


def test_an_unverified_optimum_contradicts_nobody(case_from):
    case = case_from(f'{SCHAEFER}[[published]]\nat = "static"\nquantity = "x"\nprinted = "500"')
    doubtful = dataclasses.replace(harvest.static(case), status="unverified", message="A check was missed.")
    assert harvest.compare(case, static=doubtful).rows[0].verdict is None
