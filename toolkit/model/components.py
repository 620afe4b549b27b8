"""Checks on the classes that a user passes as components, before any run.

Python lets a subclass define anything, so a misspelt hook is just a method that nobody calls, and
`patient.priority = 0` an attribute that nobody reads. To tell these from the user's own helpers, we
read the compiled code of the classes, and of what they refer to in their module, for the names
that it uses. Code elsewhere may still use a name, so a finding is a warning and never an error.
"""

from __future__ import annotations

import contextlib
import difflib
import dis
import functools
import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks

_SHARED_HOOKS = ("setup", "process", "on_arrival", "on_departure")
_HOOKS = {
    "Station": (*_SHARED_HOOKS, "select", "duration"),
    "Pathway": (*_SHARED_HOOKS, "next_step"),
    "Patient": _SHARED_HOOKS,
}
# Names that read as hooks on any of the three: those of the others, and the steps of a visit.
_LIKE_HOOKS = ("select", "duration", "next_step", "request", "start", "finish", "release")
# By difflib's ratio, "on_depart" is 0.86 like its hook, and "set_rota" 0.62 like "setup".
_ALIKE = 0.75
# What a run may set, but does not read from the body of a class.
_SET_IN_A_RUN = {"Station": ("servers", "speed"), "Pathway": ("rank",), "Patient": ("work",)}
# Options of the model that a component does not have, and what to write instead.
_OPTIONS = {
    "priority": "set rank",
    "patience": "give the Visit a patience, or call give_up()",
    "rate": "give it to add_pathway()",
    "waiting_room": "give it to add_station()",
    "capacity": "set servers",
}


def subclass(value: Any, base: str, place: str) -> type | None:
    """Check a custom component by its ancestry's names: the model cannot import the simulation."""
    if value is None:
        return None
    if not isinstance(value, type) or _kind_of(value) != base:
        raise ModelError(f"{place} must be a subclass of toolkit.{base}, not {checks.shown(value)}")
    try:
        inspect.signature(value.setup).bind(None)  # type: ignore[attr-defined]
    except TypeError as error:
        raise ModelError(
            f"{place}: the setup() of {value.__name__} is {error}. Pass "
            f"{value.__name__}.using(...) with its arguments"
        ) from None
    return value


@functools.lru_cache(maxsize=16)  # a search asks about one model many times
def unheeded(classes: tuple[type, ...]) -> tuple[str, ...]:
    """A sentence for each thing in a hospital's components that would have no effect."""
    names = {own: _Names.of(own) for cls in classes for own in _users_own(cls)}
    read = {name for used in names.values() for name in used.read}
    found: list[str] = []
    for cls in classes:
        for own in _users_own(cls):
            found += _idle_members(own, _kind_of(cls), read)
            found += [
                f"{own.__name__} sets {option}, which nothing reads. To change the run, {instead}."
                for option, instead in _OPTIONS.items()
                if option in names[own].written and option not in read
            ]
    return tuple(dict.fromkeys(found))


def _idle_members(cls: type, kind: str, read: set[str]) -> Iterator[str]:
    hooks = _HOOKS[kind]
    for name, member in vars(cls).items():
        if name in _SET_IN_A_RUN[kind] and not hasattr(member, "__get__"):
            yield (
                f"{cls.__name__} has {name} in the body of its class, where it does not change "
                f"the run. Set self.{name} in setup()."
            )
        if not inspect.isfunction(member) or name in hooks or name in read:
            continue
        never = f"{cls.__name__}.{name}() is never called: it is no hook of a {kind}."
        if near := difflib.get_close_matches(name.casefold(), hooks, n=1, cutoff=_ALIKE):
            yield f"{never} Did you mean {near[0]}()?"
        elif name.startswith("on_") or name in _LIKE_HOOKS:
            yield f"{never} Those are {', '.join(hooks)}."


def _kind_of(cls: type) -> str:
    ours = (parent.__name__ for parent in cls.__mro__ if parent.__module__.startswith("toolkit."))
    return next((name for name in ours if name in _HOOKS), "")


def _users_own(cls: type) -> list[type]:
    libraries = ("toolkit", "salabim", "builtins")
    return [parent for parent in cls.__mro__ if parent.__module__.split(".")[0] not in libraries]


@dataclass
class _Names:
    """The attributes that some code reads and writes."""

    module: str
    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    _followed: set[int] = field(default_factory=set)

    @classmethod
    def of(cls, owner: type) -> _Names:
        names = cls(owner.__module__)
        names.written.update(vars(owner))
        names._follow(owner)
        return names

    def _follow(self, thing: Any) -> None:
        if isinstance(thing, property | functools.cached_property | staticmethod | classmethod):
            for key in ("fget", "fset", "func", "__func__"):
                self._follow(getattr(thing, key, None))
        is_code = inspect.isclass(thing) or inspect.isfunction(thing)
        if not is_code or thing.__module__ != self.module or id(thing) in self._followed:
            return
        self._followed.add(id(thing))
        if inspect.isclass(thing):
            for member in vars(thing).values():
                self._follow(member)
        else:
            self._scan(thing.__code__, thing.__globals__)
            for cell in thing.__closure__ or ():
                with contextlib.suppress(ValueError):  # a variable that has no value yet
                    self._follow(cell.cell_contents)

    def _scan(self, code: CodeType, in_module: dict[str, Any]) -> None:
        for instruction in dis.get_instructions(code):
            kind, value = instruction.opname, instruction.argval
            if isinstance(value, CodeType):
                self._scan(value, in_module)
            elif kind == "STORE_ATTR":
                self.written.add(value)
            elif kind == "LOAD_GLOBAL":
                self._follow(in_module.get(value))
            elif isinstance(value, str) and kind.endswith(("_ATTR", "_METHOD", "_CONST")):
                self.read.add(value)  # text counts, for getattr() and activate(process=)
