"""Tells a user's own code from that of Python, of installed libraries and of this package."""

import functools
import sysconfig
from pathlib import Path

_OURS_AND_PYTHONS = (Path(__file__).resolve().parent, Path(sysconfig.get_path("stdlib")).resolve())


def is_installed(file: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


@functools.cache
def is_users_own(file: str) -> bool:
    path = Path(file)
    if is_installed(file) or not path.is_file():
        return False
    return not any(path.resolve().is_relative_to(folder) for folder in _OURS_AND_PYTHONS)
