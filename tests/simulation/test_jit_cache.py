"""Compiled code on disk is never out of date, and never in the way."""

import importlib
import sys

import numba
import pytest

KERNEL = """
import settings
from settings import FACTOR
from toolkit.simulation.jit import kernel

@kernel
def price(number):
    return FACTOR * number + settings.EXTRA + settings.surcharge()
"""
SETTINGS = """
import numpy as np
from toolkit.simulation.jit import helper

FACTOR = 2
EXTRA = 30
TABLE = np.array([400] * 2000)

@helper
def surcharge():
    return 5000 + TABLE[1000]
"""

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    (folder / "pricing.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return folder


def price_of_one(folder, settings):
    """As a new process would work it out."""
    (folder / "settings.py").write_text(settings)
    importlib.invalidate_caches()
    try:
        return importlib.import_module("pricing").price(1)
    finally:
        del sys.modules["pricing"], sys.modules["settings"]


def test_an_installed_kernel_is_kept_once_and_outside_the_package(installed, tmp_path):
    for settings in (SETTINGS, SETTINGS + "UNRELATED = 1"):
        assert price_of_one(installed, settings) == 5432
    assert {path.name for path in installed.iterdir()} == {"pricing.py", "settings.py"}
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 1
    assert numba.config.CACHE_DIR == ""


def test_a_change_to_anything_that_a_kernel_reads_is_noticed(installed):
    assert price_of_one(installed, SETTINGS) == 5432
    for old, new, price in [
        ("FACTOR = 2", "FACTOR = 9", 5439),
        ("EXTRA = 30", "EXTRA = 90", 5492),
        ("[400] * 2000", "[400] * 1000 + [900] + [400] * 999", 5932),
        ("5000 +", "9000 +", 9432),
    ]:
        assert price_of_one(installed, SETTINGS.replace(old, new)) == price
