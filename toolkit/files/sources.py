"""What MODEL stands for on the command line."""

from __future__ import annotations

import contextlib
import runpy
import sys
import traceback
from pathlib import Path

from toolkit.errors import CaretwinError, ModelError
from toolkit.files.model_file import load
from toolkit.model import checks
from toolkit.model.hospital import Hospital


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
    sys.path.insert(0, str(path.resolve().parent))
    try:
        # What the script prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name="caretwin_model")
    except (Exception, SystemExit) as error:
        raise ModelError(blamed_on_script(error, path) or f"{path}: {error}") from error
    if not isinstance(names.get("hospital"), Hospital):
        raise ModelError(f"{path} must define a Hospital named hospital, outside any function")
    return names["hospital"]


def blamed_on_script(error: BaseException, path: Path) -> str | None:
    """The error with the script's line that it came through, if it did."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    kind = "" if isinstance(error, CaretwinError) else f"{type(error).__name__}: "
    return f"{path}, line {lines[-1]}: {kind}{error}" if lines else None
