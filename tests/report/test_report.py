"""Whole reports: what they open with, and that a user's text stays text in each format."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt

import harvest
from harvest.report.opening import opening

ROOT = Path(__file__).parents[2]
TEXT = "=<script>top.ran=1</script> a|b $x_1$ 5% 魚"
CASE = f"""
model = "schaefer"
title = "{TEXT}"
source = "{"long" * 40}"
assumptions = ["{TEXT}"]
economics.currency = "$"
parameters.r.label = "{TEXT}"
states.x = {{ label = "{TEXT}", unit = "$ 100%" }}
efforts.E.label = "{TEXT}"
[static]
[dynamic]
[scenarios."../{TEXT}"]
only = ["static"]
[[published]]
label = "{TEXT}"
note = "{TEXT}"
quantity = "profit"
printed = "900"
set = {{ E = 25 }}
optimum = true
"""

# Shows the report in a frame as wide as a phone, since Chromium's own window will not go that narrow.
FRAME = """<iframe style="width:360px;height:700px" srcdoc="{page}" onload="
const page = this.contentDocument, root = page.documentElement;
page.querySelectorAll('details').forEach(item => item.open = true);
document.title = JSON.stringify({{
  overflow: root.scrollWidth - root.clientWidth,
  requests: this.contentWindow.performance.getEntriesByType('resource').length,
  scripts: page.scripts.length + (window.ran || 0),
  figures: [...page.images].map(image => image.naturalWidth > 0),
  fractions: [...page.querySelectorAll('mfrac')].map(item =>
    item.lastChild.getBoundingClientRect().top > item.firstChild.getBoundingClientRect().top),
  heading: page.querySelector('h1').firstChild.textContent.trim(),
}})"></iframe>"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "awkward.toml"
    path.write_text(CASE, encoding="utf-8")
    return harvest.run(harvest.load(path, {"p": 20}))


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    return results.write_report(tmp_path_factory.mktemp("report")).parent


def test_the_page_in_a_browser(folder, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"""(src|href)=["'](?!data:|#)|url\(|@import""", page)
    (tmp_path / "frame.html").write_text(
        '<meta charset="utf-8">' + FRAME.format(page=html.escape(page)), "utf-8"
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run([*command, (tmp_path / "frame.html").as_uri()], capture_output=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", shown.stdout.decode())[1]))
    assert (seen["overflow"], seen["requests"], seen["scripts"], seen["heading"]) == (0, 0, 0, TEXT)
    assert seen["figures"] == [True] * len(list(folder.glob("figures/*.svg")))
    assert seen["fractions"] and all(seen["fractions"])


def test_a_character_that_a_figure_lacks_is_warned_of(results):
    with pytest.warns(UserWarning, match="font lacks 魚"):
        results.static.plot()


def test_text_stays_text_in_markdown(folder):
    source = (folder / "report.md").read_text(encoding="utf-8")
    page = MarkdownIt("commonmark").enable("table").render(source)
    assert "<script" not in page
    assert f"<h1>{html.escape(TEXT)}</h1>" in page
    assert f'left">{html.escape(TEXT)}</td>' in page
    assert all((folder / link).is_file() for link in re.findall(r'<img src="(.*?)"', page))
    assert not re.search(r"(?<!\\)\$", source)


def test_text_stays_text_in_tables_and_figures(folder):
    with open(folder / "tables/published-rows.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    # At p = 20 the equilibrium profit is 180 E − 4 E².
    assert (row["Quantity"], row["Printed"], float(row["Computed"])) == (
        f"'{TEXT}",
        "900",
        pytest.approx(2000),
    )
    latex = (folder / "tables/published-rows.tex").read_text(encoding="utf-8")
    assert r"=$<$script$>$top.ran=1$<$/script$>$ a$|$b \$x\_1\$ 5\%" in latex
    assert r"\toprule" in latex
    drawn = {path.stem: ElementTree.parse(path).getroot() for path in folder.glob("figures/*.svg")}
    assert not any(item.tag.endswith("script") for root in drawn.values() for item in root.iter())
    assert "$x_1$" in "".join(drawn["static-profit"].itertext())
    wanted = {"dynamic-policy", "dynamic-prices", "economics-curves", "economics-kobe", "economics-tornado"}
    assert wanted <= drawn.keys()


def test_the_record_runs_again_to_the_same_bytes(results, folder, tmp_path):
    record = (folder / "rerun.toml").read_text(encoding="utf-8")
    assert "p = 20" in record.splitlines()[1]
    assert "casadi" in record.splitlines()[2]
    again = harvest.run(folder / "rerun.toml", "static")
    assert again.static.to_dict() == results.static.to_dict()
    again.write_report(tmp_path)
    name = "figures/scenario1-_script_top_ran_1_script-static-profit.svg"
    assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()
    assert str(folder.parent) not in (folder / "report.md").read_text(encoding="utf-8") + record


def test_pratama_opens_with_what_was_printed_what_is_true_and_why():
    decision, findings = opening(harvest.run("pratama", "static,published"))
    told = dict(findings)
    assert re.search(r"0\.038 .* 0\.0376431\..* 388\.131", decision)
    assert re.search(r"0\.03522.* 408\.16992", told["Printed"])
    assert "382.672" in told["In fact"]
    assert "a10 lacks a factor ρ1" in told["Why"]
    assert re.search(r"rise of 2\.3% .* collapses.* extinction", told["Safety"])


def test_mehta_opens_with_why_the_printed_equilibrium_is_no_optimum():
    decision, findings = opening(harvest.run("mehta", "singular_path,published"))
    told = dict(findings)
    assert "6.78" in told["Printed"]
    assert re.search(r"loses money \(126\.232 per year\) and is unstable", told["In fact"])
    assert "No feasible interior singular equilibrium was found" in told["In fact"] + decision
    assert "(5.13)" in told["Why"]


def test_the_fin_whale_report_has_the_reference_points_and_the_tax():
    results = harvest.run("fin-whale", "dynamic,economics")
    points = results.tables()["economics-reference_points"].set_index("Point")["x (whales)"]
    wanted = {"MSY": 200_000, "MEY": 220_000, "Discounted optimum": 132_683.6252, "Open access": 40_000}
    assert points[list(wanted)].to_dict() == pytest.approx(wanted)
    page = results._repr_html_()
    assert "132,683.6" in page
    assert "landing tax of 0.698531 per unit of catch" in page


def test_an_optimum_that_failed_is_what_the_report_opens_with(case_from):
    case = case_from('model = "schaefer"\nconstraints.floor = "x >= 2*K"')
    decision, _ = opening(harvest.run(case, "equilibria,static"))
    assert re.search("infeasible.*'floor'", decision)


def test_the_gallery_is_small_whole_and_keeps_the_checkout_clean():
    links = re.findall(r"\]\((.*?/report\.md)\)", (ROOT / "gallery/README.md").read_text(encoding="utf-8"))
    pages = [ROOT / "gallery" / link for link in links]
    figures = [
        p.parent / name for p in pages for name in re.findall(r"\((figures/.*?)\)", p.read_text("utf-8"))
    ]
    assert len(pages) == 6 < len(figures)
    assert sum(path.stat().st_size for path in pages + figures) < 5_000_000
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    made = [
        "report.html",
        "results.json",
        "rerun.toml",
        ".harvest-files.json",
        "tables/a.csv",
        "figures/a.png",
    ]
    clutter = [f"gallery/pratama/{name}" for name in made] + ["reports/mehta/report.md"]
    asked = ["git", "check-ignore", *clutter, "gallery/mehta/report.md", "gallery/mehta/figures/a.svg"]
    assert subprocess.run(asked, cwd=ROOT, capture_output=True, text=True).stdout.split() == clutter
