"""The rules that keep the package simple, portable and the same for every model."""

import ast
import dataclasses
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import harvest
from harvest.case.schema.document import Document
from harvest.registry import ANALYSES, function_of
from harvest.report.analyses import wording

ROOT = Path(__file__).parents[1]
FILES = sorted(path for path in (ROOT / "harvest").rglob("*") if path.is_file() and path.suffix != ".pyc")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in FILES
    if path.suffix == ".py"
}

# A module imports only from its own layer and those before it.
LAYERS = [
    "errors threads results progress registry released",
    "case",
    "model",
    "ecology",
    "optimal",
    "economics",
    "published",
    "estimation",
    "study",
    "report",
    "commands cli __main__ __init__",
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}

AUTHORS = [
    "pratama",
    "toaha",
    "kasbawati",
    "mehta",
    "daga",
    "mukherjee",
    "roy",
    "halibut",
    "fin.whale",
    "pp2",
]
POSIX_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "readline", "resource", "syslog", "termios", "tty"}
POSIX_NAMES = re.compile(
    r"os\.(fork|forkpty|getuid|geteuid|getpgid|killpg|mkfifo|nice|setpgid|setsid|uname|wait[34]?|O_NONBLOCK)"
    r"|signal\.(alarm|pause|setitimer|pthread_\w+|SIG(ALRM|CHLD|HUP|KILL|PIPE|QUIT|USR[12]))"
)


def nodes(tree):
    """What runs: everything but the blocks that are only for type checkers."""
    yield tree
    typing_only = isinstance(tree, ast.If) and ast.unparse(tree.test) == "TYPE_CHECKING"
    for child in tree.orelse if typing_only else ast.iter_child_nodes(tree):
        yield from nodes(child)


def imports(tree):
    for node in nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def upward(module, tree):
    """Imports from a later layer. Public names come from the last one, and relative imports hide theirs."""
    own = RANK[module.split(".")[1]]
    for name in imports(tree):
        package, layer, *_ = *name.split("."), ""
        inside = package == "harvest" and layer not in ("", "__version__")
        if not package or (inside and RANK.get(layer, len(LAYERS) - 1) > own):
            yield name


def posix_only(tree):
    used = [ast.unparse(node) for node in nodes(tree) if isinstance(node, ast.Attribute)]
    names = [name for name in (*imports(tree), *used) if POSIX_NAMES.fullmatch(name)]
    forks = [
        node.value
        for node in nodes(tree)
        if isinstance(node, ast.Constant) and node.value in ("fork", "forkserver")
    ]
    return names + forks + [name for name in imports(tree) if name.split(".")[0] in POSIX_MODULES]


def circle(modules):
    """Some modules that import one another in a circle, if any do. Imports inside functions count."""
    trees = {name.removesuffix(".__init__"): tree for name, tree in modules.items()}
    graph = {
        module: {name if name in trees else name.rpartition(".")[0] for name in imports(tree)}
        for module, tree in trees.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return sorted(set(error.args[1]))
    return []


def inside_a_case(module, tree):
    """Uses of a case's private fields from outside `case/`, as attributes or as keywords to `replace`."""
    private = {field.name for field in dataclasses.fields(harvest.Case) if field.name.startswith("_")}
    for node in () if module.startswith("harvest.case.") else nodes(tree):
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) != "self":
            yield node.attr
        elif isinstance(node, ast.keyword) and node.arg in private:
            yield node.arg


def found_by(rule):
    return {module: found for module, tree in MODULES.items() if (found := list(rule(module, tree)))}


def test_the_rules_can_fail():
    tree = ast.parse("import fcntl\ndef f():\n from harvest.report import html\n os.fork()")
    assert list(upward("harvest.case.load", tree)) == ["harvest.report.html"]
    assert posix_only(tree) == ["os.fork", "fcntl"]
    texts = {"p.a": "from p.b import f", "p.b.__init__": "def f():\n from p import a", "p.c": "import p.a"}
    assert circle({name: ast.parse(text) for name, text in texts.items()}) == ["p.a", "p.b"]
    tree = ast.parse("replace(case, _data=case._spec)")
    assert list(inside_a_case("harvest.study.run", tree)) == ["_data", "_spec"]


def test_no_modules_import_one_another():
    assert circle(MODULES) == []


def test_a_case_is_opened_only_through_its_interface():
    assert found_by(inside_a_case) == {}


def test_imports_run_one_way():
    assert found_by(upward) == {}


def test_the_stages_of_the_dynamic_solver_import_one_way():
    stages = ["discretise", "nlp", "search", "arcs", "horizon", "verify", "answer", "analysis"]

    def rank(name):
        stage = name.removeprefix("harvest.optimal.dynamic.").split(".")[0]
        return stages.index(stage) if stage in stages else -1

    solver = {name: tree for name, tree in MODULES.items() if name.startswith("harvest.optimal.dynamic.")}
    assert {rank(name) for name in solver} == set(range(-1, len(stages)))
    assert [(a, b) for a, tree in solver.items() for b in imports(tree) if rank(b) > rank(a)] == []


def test_nothing_needs_posix():
    assert found_by(lambda _, tree: posix_only(tree)) == {}


def test_no_text_is_executed():
    def executing(_, tree):
        calls = [ast.unparse(node.func) for node in nodes(tree) if isinstance(node, ast.Call)]
        return [call for call in calls if re.fullmatch(r"eval|exec|(\w+\.)*parse_expr", call)]

    assert found_by(executing) == {}


def test_no_paper_is_named_in_the_package():
    names = re.compile(rf"(?<![a-z])({'|'.join(AUTHORS)})(?![a-z])", re.IGNORECASE)
    found = {path.name: names.findall(path.read_text(encoding="utf-8", errors="replace")) for path in FILES}
    assert {name: words for name, words in found.items() if words} == {}


def test_an_analysis_is_named_only_by_its_schema_its_code_its_report_module_and_its_entry():
    """`released.py` names the modules of the past, which a new analysis has none of."""
    files = [path for path in FILES if path.suffix == ".py" and path.name != "released.py"]
    naming = [path for path in files if "stability_map" in path.name + path.read_text(encoding="utf-8")]
    places = [path.relative_to(ROOT / "harvest").parts[0] for path in naming]
    assert places == ["case", "ecology", "registry.py", "report"]


def test_each_entry_has_its_table_its_function_and_its_words():
    for key, entry in ANALYSES.items():
        assert key in Document.model_fields
        assert callable(function_of(key)) and callable(getattr(harvest, entry.function))
        assert callable(wording(key).summary) and callable(wording(key).section)
        assert {*entry.follows} <= ANALYSES.keys()
        assert {*entry.given} <= {*list(ANALYSES)[: list(ANALYSES).index(key)]}, (
            "it runs after what it is given"
        )


def test_the_released_names_are_still_public():
    released = """Case CaseError Check Result Results appraise bifurcation compare dynamic equilibria load
        persistence run simulate singular_path stability_map static sweep uncertainty"""
    assert {*released.split()} <= {name for name in harvest.__all__ if getattr(harvest, name)}


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = project["dependencies"] + project["optional-dependencies"]["dask"]
    known = {re.split("[>=<]", name)[0].replace("-", "_") for name in required}
    known |= {"cycler", "dask", "markdown_it", "mpmath", "pydantic_core"}  # parts of the declared ones
    known |= {"harvest", *sys.stdlib_module_names}
    assert found_by(lambda _, tree: {name.split(".")[0] for name in imports(tree)} - known) == {}


@pytest.mark.parametrize("code", ["import harvest; harvest.load('schaefer')", "import harvest.cli"])
def test_reading_a_case_imports_nothing_heavy(code):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split()
    assert {"casadi", "matplotlib", "numpy", "pandas", "scipy", "sympy"}.isdisjoint(loaded)
