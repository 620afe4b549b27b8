"""What the three components share: their run, chance that follows its seed, and calling hooks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import cached_property, partial
from types import GeneratorType
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np

from toolkit.errors import ModelError
from toolkit.simulation.components.environment import forgotten_yield
from toolkit.simulation.components.recording import checked_record
from toolkit.simulation.components.salabim_import import sim

if TYPE_CHECKING:
    from toolkit.simulation.components.engine import SalabimRun

Story = Generator[Any, Any, Any]
T = TypeVar("T")

_DEFAULT_HOOKS: set[Any] = set()


def default_hook(method: T) -> T:
    """Marks a hook as we give it, so that a run can skip the checks that a user's own needs."""
    _DEFAULT_HOOKS.add(method)
    return method


def is_users(hook: Any) -> bool:
    return getattr(hook, "__func__", None) not in _DEFAULT_HOOKS


class Part(sim.Component):
    _kind = ""
    _running_hook: str | None = None  # the user's code that this component is in the middle of

    def __init__(self, run: SalabimRun, label: str, **start: Any) -> None:
        self._run, self._label = run, label
        process = "" if type(self).process is Part.process else "_live"
        # The constructor would number a name that ends in a full stop.
        super().__init__(
            name=label.rstrip(".,") or self._kind, process=process, env=run.env, **start
        )
        self.name(label)
        if not run.is_observed:
            self.status.monitor(False)
            self.mode.monitor(False)

    @classmethod
    def using(cls, /, **arguments: Any) -> type[Self]:
        """This class, with arguments for its ``setup()``, as in ``Surge.using(threshold=3)``."""
        try:
            inspect.signature(cls.setup).bind_partial(None, **arguments)
        except TypeError as error:
            raise ModelError(f"{cls.__name__}.using(): its setup() {error}") from None

        def setup(self: Self, **overrides: Any) -> None:
            cls.setup(self, **(arguments | overrides))

        # So that a further using(), and the check for what is missing, see what is left to give.
        setup.__signature__ = inspect.signature(partial(cls.setup, **arguments))  # type: ignore[attr-defined]
        return type(cls.__name__, (cls,), {"setup": setup, "__module__": cls.__module__})

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator of this component's own, for hooks that need chance."""
        return self._run.spec.seed.stream("hook", self._kind, self._label)

    def record(self, name: str, value: Any) -> None:
        """Note a number, whose mean is then in ``result.measures[name]``."""
        self._run.observe(name, checked_record(name, value, self.name(), may_be_text=False))

    def process(self) -> Iterator[Any]:
        """Nothing, unless a subclass has a process of its own."""
        yield from ()

    def _live(self) -> Iterator[Any]:
        yield from self._through(self.process)

    def _hook(self, hook: Callable[..., Any], *arguments: Any) -> Iterable[Any]:
        """For a hook that does nothing unless a user has given it something to do."""
        return self._notify(hook, *arguments) if self._run.is_observed and is_users(hook) else ()

    def _notify(self, hook: Callable[..., Any], *arguments: Any) -> Story:
        if (yield from self._through(hook, *arguments)) is not None:
            owner = type(getattr(hook, "__self__", self)).__name__
            self._run.remark(f"{owner}.{hook.__name__}() returns a value, which has no effect.")

    def _through(self, hook: Callable[..., Any], *arguments: Any) -> Story:
        """Go through a hook, which as a generator takes this component's time. Gives its result."""
        outer, self._running_hook = self._running_hook, hook.__name__
        try:
            outcome = hook(*arguments)
            if isinstance(outcome, GeneratorType):
                outcome = yield from self._checked(outcome, hook)
        except ValueError as error:
            if _is_idle(error):
                raise self._misdirected(hook) from None
            raise
        if not (self.iscurrent() or self.isdata()):
            raise forgotten_yield(getattr(hook, "__self__", self), hook.__name__)
        self._running_hook = outer
        return outcome

    def _checked(self, story: Story, hook: Callable[..., Any]) -> Story:
        """`yield from`, except that a yield after which nothing would wake us is refused.

        A hook ends where its patient gives up. Their process goes on, to take them home.
        """
        had_given_up = self._has_given_up()
        answer = None
        while True:
            try:
                story.send(answer)
            except StopIteration as end:
                return end.value
            if not self.iscurrent():
                answer = yield
            elif self._has_given_up() == had_given_up:
                raise self._misdirected(hook)
            if self._has_given_up() != had_given_up and hook != self.process:
                story.close()
                return None

    def _has_given_up(self) -> bool:
        return False

    def _misdirected(self, hook: Callable[..., Any]) -> ModelError:
        owner: Any = getattr(hook, "__self__", self)
        who = "self" if owner is self else "patient"
        return ModelError(
            f"{owner.name()}: {hook.__name__}() runs in the time of {self.name()}, so that is who "
            f"must hold, request or wait, as in: yield {who}.hold(10)"
        )


class NamedPart(Part):
    """Equals its name, so that a hook may write ``patient.station == "ward"``."""

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, str) and other == self.name()

    def __hash__(self) -> int:
        return hash(getattr(self, "_label", None))


class Fact(Generic[T]):
    """An attribute that tells what the run has made of a component, and cannot steer it.

    A subclass that sets one gets its own value back, and the result says that this changed nothing.
    """

    def __init__(self, read: Callable[[Any], T], instead: str = "") -> None:
        self._read = read
        self._instead = instead

    def __set_name__(self, owner: type, name: str) -> None:
        self._attribute = name
        self._remark = f"Setting {owner.__name__.lower()}.{name} does not change the run."

    def __get__(self, part: Any, owner: type | None = None) -> T:
        if part is None:
            return self  # type: ignore[return-value]
        return vars(part)[self._attribute] if self._attribute in vars(part) else self._read(part)

    def __set__(self, part: Any, value: T) -> None:
        if "_run" not in vars(part):  # a subclass's __init__ gives it a first value
            return
        if self._attribute in vars(part) or np.any(value != self._read(part)):
            vars(part)[self._attribute] = value
            part._run.remark(f"{self._remark} {self._instead}".strip())

    def __delete__(self, part: Any) -> None:
        del vars(part)[self._attribute]


class Helper(sim.Component):
    """A component of the engine's own, whose monitors would only grow."""

    _running_hook = None

    def setup(self, **attributes: Any) -> None:
        for key, value in attributes.items():
            setattr(self, key, value)
        self.status.monitor(False)
        self.mode.monitor(False)


def answer_of(hook: Callable[..., Any], *arguments: Any, place: str, env: sim.Environment) -> Any:
    """Call a hook in which no time can pass."""
    who = [env.current_component(), *arguments]
    before = [(component.status(), component.scheduled_time()) for component in who]
    answer = hook(*arguments)
    after = [(component.status(), component.scheduled_time()) for component in who]
    if before != after and not any(isinstance(c, Part) and c._has_given_up() for c in who):
        raise ModelError(
            f"{place}: {getattr(hook, '__name__', 'time')}() cannot hold, request or wait. Let "
            "time pass in on_arrival() or on_departure(), with yield"
        )
    return answer


def _is_idle(error: ValueError) -> bool:
    """Whether salabim was asked to hold a component that has no process."""
    return "data component not allowed" in str(error)
