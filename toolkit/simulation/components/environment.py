"""salabim's environment, made safe to share a process with other runs and with the user's own."""

from __future__ import annotations

import contextlib
import math
import random
import threading
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.units import Units
from toolkit.random_state import random_state_kept
from toolkit.simulation.clock import clock_offset
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.ledger import ROUNDING

# salabim's priorities for events at the same time, in the order of `compiled.event_loop`. Each
# leaves room to add a station's, a server's or a patient's number. Users' own events have 0.
READS_SERVERS = -(1 << 40)
SHIFT_CHANGES = -(1 << 32)
AT_ONCE = -2
VISIT_ENDS, SERVER_NUMBERS = 0, 1 << 24
DELAY_ENDS, NO_PLACE_CAME, PATIENCE_ENDS, BREAKS, ARRIVES, BLOCK_ENDS = (
    n << 50 for n in range(1, 7)
)

# salabim has one default environment and one generator in a process, so runs take turns.
_turn = threading.RLock()


class Environment(sim.Environment):
    """While it runs it is salabim's default, and the global generators follow the run's seed."""

    def __init__(self, units: Units, seed: Seed, start: float) -> None:
        self._time_0 = clock_offset(start)  # on salabim's inner clock
        self._is_in_run = False
        self._sleeper: tuple[sim.Component, float] | None = None
        self.units, self.is_playing, self._has_turn = units, False, False
        first, second = seed.stream("salabim").integers(2**32, size=2).tolist()
        self._chance = random.Random(first).getstate(), np.random.RandomState(second).get_state()
        with _turn, _default_kept():
            # An empty seed is the only one that leaves the global generators alone.
            super().__init__(random_seed="", yieldless=False, time_unit=_salabim_unit(units))
        self.main().status.monitor(False)
        if start < 0:
            self.run(till=start + self._time_0)
            super().reset_now(self.now() - self._time_0)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        with _turn:
            if self._has_turn:
                yield
                return
            with _default_kept(), random_state_kept():
                self.make_default()
                random.setstate(self._chance[0])
                np.random.set_state(self._chance[1])  # noqa: NPY002
                self._has_turn = True
                try:
                    yield
                finally:
                    self._has_turn = False
                    self._chance = random.getstate(), np.random.get_state()  # noqa: NPY002

    def make_default(self) -> None:
        sim.salabim.g.default_env = self

    def run(self, *arguments: Any, **options: Any) -> None:
        with self.turn():
            self._is_in_run = True
            try:
                super().run(*arguments, **options)
            finally:
                self._is_in_run = False

    def peek(self) -> float:
        """salabim answers by its inner clock, which only its own animation loop must be given."""
        is_salabim_asking = self._is_in_run and not self.is_playing
        time = self.now() + self._time_0 if self._sleeper else super().peek()
        return time if is_salabim_asking else time - self._time_0

    def wake_after(self, component: sim.Component, time: float) -> None:
        """Activate one component as soon as no event is left until `time`, without going there.

        It could not see to that itself: while others stand by, `peek` only gives the present.
        """
        self._sleeper = component, time

    def just_after(self, time: float, duration: float = 0.0, share: float = ROUNDING) -> float:
        """The last moment that is, but for rounding, so long after `time`."""
        return (time + self._time_0 + duration) * (1 + share) - self._time_0

    def step(self) -> None:
        if not self._has_turn:
            with self.turn():
                return self.step()
        if self._sleeper and super().peek() - self._time_0 > self._sleeper[1]:
            self._sleeper[0].activate()
            self._sleeper = None
        self.is_playing = True
        try:
            return super().step()
        except TypeError as error:
            # salabim has ended a process that never yielded, and now finds an event for it.
            if "'NoneType' object is not callable" in str(error) and _is_salabims_own(error):
                raise forgotten_yield(self.current_component(), "process") from None
            raise
        finally:
            self.is_playing = False

    def reset_now(self, new_now: Any = 0) -> None:
        raise ModelError(
            "env.reset_now() cannot be used: arrivals, rosters and waits all go by this clock. To "
            "leave the first part of a run out of the figures, give warmup= to run() or start()"
        )

    def spec_to_duration(self, spec: Any) -> float:
        """Every `hold` passes through here, so this is where one without a `yield` shows."""
        current = self.current_component()
        hook = getattr(current, "_running_hook", "process")
        if hook and self.is_playing and not current.iscurrent():
            raise forgotten_yield(current, hook)
        if type(spec) is not float:
            is_text = isinstance(spec, str)
            spec = (
                self.units.time(spec, "a duration") if is_text else super().spec_to_duration(spec)
            )
        if spec is not None and math.isnan(spec):
            raise ModelError(f"{current.name()}: {hook or 'a hook'}() gave a duration of nan")
        return spec

    # A day and a week are the model's, which may count working hours only.
    def seconds(self, t: Any) -> float:
        return self._in("second", t)

    def minutes(self, t: Any) -> float:
        return self._in("minute", t)

    def hours(self, t: Any) -> float:
        return self._in("hour", t)

    def days(self, t: Any) -> float:
        return self._in("day", t)

    def weeks(self, t: Any) -> float:
        return self._in("week", t)

    def years(self, t: Any) -> float:
        return self._in("year", t)

    def _in(self, unit: str, amount: Any) -> float:
        return (amount() if callable(amount) else amount) * self.units.time(f"1 {unit}", unit)


def forgotten_yield(component: Any, hook: str) -> ModelError:
    return ModelError(
        f"{component.name()}: {hook}() holds, requests or waits without yield, so no time would "
        "pass. Write it as in: yield self.hold(10)"
    )


def _salabim_unit(units: Units) -> str:
    """salabim has no months, and its days and weeks have no closed hours."""
    is_calendar = (units.hours_per_day, units.hours_per_week) == (24, 168)
    known = ("second", "minute", "hour") + ("day", "week", "year") * is_calendar
    return f"{units.time_unit}s" if units.time_unit in known else "n/a"


def _is_salabims_own(error: BaseException) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return frames[-1].name == "step"


@contextlib.contextmanager
def _default_kept() -> Iterator[None]:
    """A user's own salabim model must get its environment back."""
    users_default = sim.default_env()
    try:
        yield
    finally:
        sim.salabim.g.default_env = users_default
