import os
import re
import subprocess
import sys
from pathlib import Path

import harvest

PACKAGE = Path(harvest.__file__).parent
SCRIPT = """
import harvest
case = harvest.load("schaefer", {"dynamic.horizon": 5})
print(harvest.static(case).to_dict(), harvest.dynamic(case, brief=True).to_dict())
"""


def test_an_options_file_in_the_working_folder_is_ignored(tmp_path):
    def output():
        environment = {**os.environ, "PYTHONPATH": str(PACKAGE.parent)}
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True).stdout

    plain = output()
    (tmp_path / "thesis.txt").write_text("mine")
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nmax_wall_time 1e-9\noutput_file thesis.txt\n")
    assert output() == plain
    assert (tmp_path / "thesis.txt").read_text() == "mine"


def test_every_ipopt_takes_the_shared_options():
    sources = [path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")]
    callers = [text for text in sources if re.search(r"nlpsol\(|Opti\(", text)]
    assert callers and all("ipopt_options(" in text for text in callers)
