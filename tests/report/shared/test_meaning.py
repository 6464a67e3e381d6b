"""Words and numbers mean what the case's quantities are."""

from dataclasses import replace

import numpy as np
import pytest

import harvest
from harvest.ecology.attractors import Attractor
from harvest.ecology.safety import Safety
from harvest.report.analyses.equilibria import section
from harvest.report.formats.tables import as_csv, layout
from harvest.report.shared.ecology import holding
from harvest.report.shared.meaning import living
from harvest.report.shared.phrases import earnings, extinction, levels, points_table, the_stocks
from harvest.report.shared.safety import sentences
from harvest.report.shared.words import number

FISH = 'states.x = { rate = "x*(1 - x) - u*x", initial = 1 }\nefforts.u.max = 1\n'


@pytest.mark.parametrize(
    "name",
    [
        "schaefer",
        "gompertz",
        "allee",
        "stage-structured",
        "marine-reserve",
        "mehta",
        "pratama",
        "roy",
        "daga",
        "mukherjee",
        "pp2",
        "halibut",
    ],
)
def test_populations_are_stocks(name):
    assert living(harvest.load(name))


@pytest.mark.parametrize(
    ("rate", "lives"),
    [
        ('"u*x"', False),  # a counter of the catch
        ('"-u"', False),  # a mine
        ('"u - 0.1*z"', False),  # a fleet
        ('"0.5*z - u"', False),  # savings
        ('"z^0.3 - 0.1*z - u"', False),  # a productive capital
        ('"z*(1 - z) - u"', True),  # under a quota
        ('"z*(1e-4*x - 1)"', True),  # a predator that starves
        ('"z*(x - 0.5)", living = false', False),
        ('"1 - z", living = true', True),
    ],
)
def test_only_a_population_goes_extinct(case_from, rate, lives):
    case = case_from(FISH + f"states.z = {{ initial = 1, rate = {rate} }}")
    assert extinction(case, ["z"]) == (
        "It ends in the extinction of z." if lives else "It ends in a fall to zero in z."
    )
    assert the_stocks(case, "end", "ends") == ("The stocks end" if lives else "The states end")
    assert living(case, ["x"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('economics.profit = "log(u*x)"', "has a payoff of −2"),
        ('efforts.u.cost = "u^2 + x"', "costs 2"),
        ('efforts.u.revenue = "u*x - 3"', "loses 2"),
        ('economics = { profit = "u*x - 3", currency = "$" }', "loses $2"),
    ],
)
def test_only_money_is_lost(case_from, text, words):
    case = case_from(FISH + text)
    assert earnings(case, -2.0) == f"{words} per unit of time"
    assert earnings(case, -4.3e-21).replace("$", "") == "earns 0 per unit of time"


def test_noise_is_judged_by_each_quantitys_own_size(case_from):
    case = case_from(
        FISH + 'states.z = { rate = "u", initial = 0 }\nstates.w = { rate = "1e-22*u", initial = 0 }'
    )
    values = {"x": -4.3e-21, "z": 4.5e-19, "w": 4.5e-23, "u": 1e-17}
    assert levels(case, values) == "x = 0, z = 0, w = 4.5e−23 and u = 0"
    assert levels(case, {"x": 1e-15}) == "x = 1e−15"  # a deep crash is not an extinction
    table = points_table(case, "points", "", ((), ()), [((), values, values, ())])
    assert layout(table).rows == [["0", "0", "0", "4.5e−23"]]
    assert b"-4.3e-21" in as_csv(table)
    assert (number(complex(-3e-17, 0.5)), number(complex(-3e-17, 5e-17))) == ("0 + 0.5i", "−3e−17 + 5e−17i")


def test_a_stock_in_tiny_units_is_shown(case_from):
    case = case_from('states.x = { rate = "x*(1 - x/4e-21)", initial = 1e-21 }')
    assert levels(case, {"x": 4e-21}) == "x = 4e−21"


TAXED = """
states.x = { rate = "x*(1 - x/100) - 0.02*E*x", initial = 60 }
states.E = { rate = "0.1*E*((10 - tau)*0.02*x - 12)", initial = 15 }
efforts.tau.max = 1
"""


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FISH, "with no harvest, "),
        (FISH + 'efforts.u.catch = "u*x"', "with no harvest, "),
        (FISH.replace("- u*x", "+ u"), "with u = 0, "),  # restocking
        (TAXED, "with tau = 0, "),
        (TAXED + 'efforts.tau.catch = "0.02*E*x"', "with tau = 0, "),
        (TAXED.replace("(10 - tau)*0.02*x", "0.2*x - tau") + 'economics.profit = "x*E"', "with tau = 0, "),
    ],
)
def test_a_tax_of_zero_does_not_stop_the_harvest(case_from, text, words):
    case = case_from(text)
    assert holding(case, dict.fromkeys(case.efforts, 0.0)) == words


def test_the_best_tax_of_zero_is_no_ban(case_from):
    results = harvest.run(case_from(TAXED + 'economics.profit = "-tau - 1"'), "static,economics")
    assert "Do not harvest" not in repr(results) and "at zero" in repr(results)
    assert results.economics.tables()["reference_points"]["Point"][0] == "Least tau"
    taxed = TAXED + 'efforts.tau.catch = "0.02*E*x"\neconomics.profit = "x*E"\ndynamic.horizon = 1'
    results = harvest.run(case_from(taxed), "dynamic,economics")
    assert "keep the tax (tau) at zero" in repr(results).lower()
    assert "Closure" not in set(results.economics.tables()["policies"]["Policy"])


def test_a_capital_is_not_at_risk_of_extinction(case_from):
    case = case_from('states.k = { rate = "k^0.5 - 0.1*k - c", initial = 50 }\nefforts.c.max = 3')
    lost = Attractor(kind="outside", state={"k": 0.0}, absent=("k",))
    told = sentences(case, Safety("stable", other_attractors=(lost,)), from_start=False)
    assert told.endswith("A large shock could lead to a fall to zero in k.")
    assert sentences(case, Safety("unstable"), from_start=False).endswith("respond to the state.")


def test_what_holds_the_efforts_under_an_equality_says_so(case_from):
    row = '[[published]]\nquantity = "x"\nprinted = "0.40"\nimplies = "u"'
    case = case_from(FISH + 'constraints.rent = "u*x == 0.09"\n' + row)
    words = "does not adjust them to keep the equality 'rent'"
    assert words in sentences(case, Safety("stable"), from_start=False)
    assert words in harvest.compare(case).rows[0].remark


def test_a_centre_has_no_noise_in_its_tables(case_from):
    case = case_from('states.x.rate = "0.7*x - 0.3*x*y - 0.1*x"\nstates.y.rate = "0.13*x*y - 0.9*y + 0.07*y"')
    result = harvest.equilibria(case)
    centre = next(point for point in result.points if not point.absent)
    jacobian = np.array(centre.jacobian) + np.diag([1e-16, 0.0])
    noisy = replace(centre, jacobian=jacobian, characteristic=(-1e-16, 0.498), hurwitz=(-1e-16, -5e-17))
    tables = {block.name: block for block in section(replace(result, points=(noisy,))).blocks}
    assert [row[3:] for row in layout(tables["routh_hurwitz"]).rows] == [["0", "0"], ["0.498", "0"]]
    assert layout(tables["jacobians"]).rows[0][2] == "0"
