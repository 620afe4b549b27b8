"""What MODEL stands for on the command line."""

from __future__ import annotations

import contextlib
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path

from toolkit.errors import CaretwinError, ModelError, places_of
from toolkit.files.model_file import load
from toolkit.model import checks
from toolkit.model.hospital import Hospital
from toolkit.users_code import is_users_own


def open_model(source: str) -> Hospital:
    """A TOML file, a Python file that defines ``hospital``, or a ready-made model's name."""
    from caretwin_models import MODELS

    path = Path(source)
    if source in MODELS and not path.is_file():
        return MODELS[source]()
    if path.suffix.lower() == ".py":
        return _run_script(path)
    if not (path.suffix or len(path.parts) > 1 or path.exists()):
        checks.known(source, MODELS, "there is no such file", "ready-made model")
    return load(path)


def _run_script(path: Path) -> Hospital:
    if not path.is_file():
        raise ModelError(f"{path}: cannot be read: there is no such file")
    try:
        # What the script prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr), _importing_from(path.resolve().parent):
            names = runpy.run_path(str(path), run_name="caretwin_model")
    except (Exception, SystemExit) as error:
        raise ModelError(blamed_on_script(error, path) or f"{path}: {error}") from error
    if not isinstance(names.get("hospital"), Hospital):
        raise ModelError(f"{path} must define a Hospital named hospital, outside any function")
    return names["hospital"]


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """While the script runs, its folder comes first, as in Python itself.

    Then it comes last: hooks and workers still find the script's modules, but a statistics.py
    among them does not replace the one that a library asks for later.
    """
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the script may have removed it
            sys.path.remove(str(folder))
        sys.path.append(str(folder))


def blamed_on_script(error: BaseException, path: Path) -> str | None:
    """The error with the last line of the user's own code that it came through, if it did."""
    places = [(file, line) for file, line in places_of(error) if _belongs_to(path, file)]
    if not places:
        return None
    file, line = places[-1]
    kind = "" if isinstance(error, CaretwinError) else f"{type(error).__name__}: "
    return f"{file}, line {line}: {kind}{error}"


def _belongs_to(script: Path, file: str) -> bool:
    """Whether the file is the script, or a module of the user's in its folder."""
    if file == str(script):
        return True
    is_beside = Path(file).resolve().is_relative_to(script.resolve().parent)
    return script.suffix.lower() == ".py" and is_beside and is_users_own(file)
