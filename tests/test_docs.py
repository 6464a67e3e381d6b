"""The README's and the tutorial's examples do what they show, and the manual's links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from harvest.cli import execute

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SLOW = "mehta"  # solved in tests/optimal; here it is only read


def missing(shown, output):
    """The lines of `shown` that `output` lacks, in their order. `…` stands for anything within a line."""
    lines = iter(" ".join(line.split()) for line in output.replace("\\", "/").splitlines())
    for line in shown.splitlines():
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in line.split("…"))
        if not any(re.fullmatch(pattern, printed) for printed in lines):
            yield line


def commands(block):
    for command in re.split(r"&&|\n", block):
        program, *arguments = shlex.split(command) or [""]
        if Path(program).name == "harvest":
            if SLOW in arguments:
                yield ["check", SLOW]
            yield [word for word in arguments if word != SLOW]


def test_output_is_matched_strictly():
    assert list(missing("a … c\nd", "a  b c\nskipped\nd")) == []
    assert list(missing("earns 80", "earns 800")) == ["earns 80"]
    assert list(missing("b\na", "a\nb")) == ["a"]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_examples_do_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    statuses, compared = [], 0
    for language, block in FENCE.findall(text):
        if language == "toml":  # its first line names the file
            Path(block.splitlines()[0].removeprefix("# ")).write_text(block, encoding="utf-8")
        elif language == "sh":
            statuses += [execute(arguments) for arguments in commands(block)]
        elif language == "python":
            exec(block, {})
            shown = "\n".join(re.findall(r"^print\(.*  # (.*)", block, re.MULTILINE))
            assert list(missing(shown, capsys.readouterr().out)) == []
        else:
            assert list(missing(block, "".join(capsys.readouterr()))) == []
            assert set(statuses) == {2 if block.startswith("error:") else 0}
            statuses, compared = [], compared + 1
    assert compared and not any(statuses)
    for path in re.findall(r"`(reports/[\w/-]+\.html)`", text):
        assert Path(path).is_file()


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_resolves(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []
