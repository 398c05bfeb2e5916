"""Telling a file that is lost or broken from one that this user or machine cannot reach."""

import os
from pathlib import Path

from sipmreco._io.urls import is_url


def is_in_reach(path: str) -> bool:
    """Whether a local file may be read or, if it is absent, its folder holds other files.

    Where a disk is not mounted, the folder is absent or empty.
    """
    if is_url(path):
        return False
    try:
        place = Path(os.path.realpath(path))
        if place.exists():
            return os.access(place, os.R_OK)
        return any(place.parent.iterdir()) or place.parent == Path.cwd()
    except (OSError, ValueError):
        return False
