"""Words and numbers mean what the case's quantities are."""

import pytest

import harvest
from harvest.report.formats.tables import as_csv, layout
from harvest.report.shared.meaning import living
from harvest.report.shared.phrases import earnings, extinction, levels, points_table, the_stocks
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
