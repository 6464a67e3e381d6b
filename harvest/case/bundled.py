"""The models and cases that ship with Harvest."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled(kind: Literal["models", "cases"]) -> dict[str, Path]:
    """Files by name. A wheel holds them inside the package, and a checkout beside it."""
    root = _PACKAGE / "_bundled"
    folder = (root if root.is_dir() else _PACKAGE.parent) / kind
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}
