"""Fail unless a wheel holds every file of the package, its models and its cases, and no other package."""

import sys
import zipfile
from pathlib import Path

HOMES = {"harvest": "harvest", "models": "harvest/_bundled/models", "cases": "harvest/_bundled/cases"}

with zipfile.ZipFile(sys.argv[1]) as wheel:
    held = {name for name in wheel.namelist() if ".dist-info/" not in name}
wanted = {
    f"{home}/{path.relative_to(folder).as_posix()}"
    for folder, home in HOMES.items()
    for path in Path(folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
}
if held != wanted:
    sys.exit(f"The wheel lacks {sorted(wanted - held)}, and should not hold {sorted(held - wanted)}.")
