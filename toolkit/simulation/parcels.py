"""How a run travels to another process, and how its error travels back.

cloudpickle copies whatever a user's hooks refer to. A copy of a random generator would give every
replication the same draws. So the two global generators, which each run seeds, are sent as
references to the worker's own, and a run that draws from any other copy is refused.
"""

from __future__ import annotations

import contextlib
import inspect
import io
import marshal
import pickle
import random
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from toolkit.errors import ModelError, WorkerError, WorkerTraceback, places_of
from toolkit.model.distributions import is_scipy
from toolkit.model.network import Network
from toolkit.simulation.run import RunSpec
from toolkit.users_code import is_users_own

_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator)


def packed(spec: RunSpec) -> bytes:
    """Packed here, a task that a worker cannot unpack fails as that task, with its cause."""
    parcel = io.BytesIO()
    pickler = _Pickler(parcel)
    try:
        pickler.dump(spec)
        pickler.dump(list(pickler.generators))  # as references to those in the spec
    except Exception as error:
        raise WorkerError(f"the model cannot be sent to a worker: {error}") from error
    return parcel.getvalue()


@contextlib.contextmanager
def unpacked(parcel: bytes) -> Iterator[RunSpec]:
    """Give the spec to run, and afterwards check that the run drew from no copied generator."""
    unpickler = pickle.Unpickler(io.BytesIO(parcel))
    try:
        spec = unpickler.load()
        generators = unpickler.load()
    except Exception as error:
        raise WorkerError(
            f"a worker cannot load the model ({error}): install the module with its components "
            "there, or define them in the model's own file"
        ) from None
    generators += _imported_generators(spec.network)
    states = pickle.dumps(generators)
    yield spec
    if pickle.dumps(generators) != states:
        raise ModelError(
            "a component draws from a random generator that was made outside the run. Each worker "
            "has a copy of it, so replications would repeat the same draws. Draw from self.rng, as "
            "in self.rng.random() or distribution.rvs(random_state=self.rng)"
        )


@dataclass(frozen=True)
class Failure:
    """An error on its way back. Pickling drops a traceback, and some errors cannot be rebuilt."""

    pickled: bytes
    summary: str
    origin: WorkerTraceback

    @classmethod
    def of(cls, error: Exception) -> Failure:
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(error)
        text = "".join(traceback.format_exception(error))
        origin = WorkerTraceback(text, places_of(error))
        return cls(pickled, f"{type(error).__name__}: {error}", origin)

    def error(self) -> Exception:
        try:
            error = pickle.loads(self.pickled)
        except Exception:
            error = RuntimeError(self.summary)
        error.__cause__ = self.origin
        return error


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the name of its file
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, _GENERATORS):
            for library in ("random", "numpy.random"):
                if value is _global_generator(library):
                    return _global_generator, (library,)
            self.generators.append(value)
        return super().reducer_override(value)


def _global_generator(library: str) -> Any:
    """Each of these libraries' functions is a method of one hidden generator."""
    return sys.modules[library].shuffle.__self__


def _imported_generators(network: Network) -> list[Any]:
    """Those that the user's modules and components make when they are imported, on each worker."""
    if not network.is_custom:
        return []
    classes = {base for component in network.components for base in component.__mro__}
    modules = {sys.modules[c.__module__] for c in classes if c.__module__ in sys.modules}
    modules.update(filter(_is_users_module, list(sys.modules.values())))
    values = [value for owner in (*classes, *modules) for value in list(vars(owner).values())]
    # A method such as `generator.random`, and a frozen scipy distribution, each hold one too.
    values += [getattr(value, "__self__", None) for value in values if inspect.isroutine(value)]
    values += [value.random_state for value in values if is_scipy(value)]
    harmless = (_global_generator("random"), _global_generator("numpy.random"))
    return [
        value
        for value in values
        if isinstance(value, _GENERATORS)
        and not isinstance(value, random.SystemRandom)
        and value not in harmless
    ]


def _is_users_module(module: Any) -> bool:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return bool(file and is_users_own(file))
