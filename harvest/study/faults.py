"""What the user is told of a fault that is Harvest's own."""

from __future__ import annotations

import os


def debugging() -> bool:
    return bool(os.environ.get("HARVEST_DEBUG"))


def internal_error(error: BaseException) -> str:
    detail = " ".join(str(error).split())[:300]
    return (
        f"Harvest met a fault of its own ({type(error).__name__}: {detail}). "
        "Please report it; HARVEST_DEBUG=1 shows where it arose."
    )
