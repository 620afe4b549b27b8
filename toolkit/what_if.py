"""What if: a hospital with other values, each combination simulated on the same patients."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sized
from concurrent.futures import Executor
from typing import Any

from toolkit.errors import ModelError
from toolkit.files.paths import station_of, with_values
from toolkit.model import checks
from toolkit.model.hospital import Hospital, snapshot
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.simulation import chosen_seed
from toolkit.simulation.study import Study
from toolkit.simulation.sweep import Point, Sweep
from toolkit.simulation.workers import Workers

MOST_POINTS = 200
_FIGURE = re.compile(r"('[^']*')|[\d.,]+")  # a number, unless it is within a quoted name


def sweep(
    hospital: Hospital,
    values: Mapping[str, Any],
    horizon: float | str | None = None,
    *,
    warmup: float | str | None = None,
    replications: int | None = None,
    confidence: float = 0.95,
    stop_at_horizon: bool = False,
    engine: str | None = None,
    seed: int | None = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Sweep:
    """Simulate every combination of `values`, on the same patients.

    The other parameters are those of :class:`Simulation` and its ``run``. A point with no steady
    state is marked ``unstable``, and the rest go on. With a warm-up and a horizon it has figures
    too.

    Parameters
    ----------
    values : dict
        A list of values for each path in the model file, as in
        ``{"stations.beds.servers": [22, 24, 26]}``. There may be 200 combinations.
    """
    name, grid = snapshot(hospital).name, _combinations(values)
    study = Study(
        [snapshot(with_values(hospital, point), horizon) for point in grid],
        Seed(chosen_seed(seed)),
        engine,
        horizon=horizon,
        warmup=warmup,
        replications=replications,
        confidence=confidence,
        stop_at_horizon=stop_at_horizon,
        goes_on=True,
    )
    with Workers(workers, scheduler, executor) as pool, Progress(progress) as shown:
        results = study.run(pool, shown)
    points = [
        Point(point, results.get(n), str(study.failures[n]) if n in study.failures else None)
        for n, point in enumerate(grid)
    ]
    varied = (path for path in values if len({repr(point[path]) for point in grid}) > 1)
    stations = filter(None, (station_of(path, hospital) for path in varied))
    return Sweep(points, _warnings(points), name, list(dict.fromkeys(stations)))


def _combinations(values: Any) -> list[dict[str, Any]]:
    if not isinstance(values, Mapping) or not values:
        raise ModelError(
            'a sweep needs values by path, as in {"stations.beds.servers": [22, 24]}, not '
            f"{checks.shown(values)}"
        )
    for path, given in values.items():
        is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        if not (is_list and isinstance(given, Sized) and len(given)):
            raise ModelError(f"{path} needs a list of values, not {checks.shown(given)}")
    checks.within_limit(math.prod(map(len, values.values())), MOST_POINTS, "points", "the sweep")
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _warnings(points: list[Point]) -> list[str]:
    """Those that differ only in their figures are given once, for the first point that has one."""
    alike = defaultdict(list)
    for point in points:
        for warning in point.result.warnings if point.result else [f"{point.unstable}."]:
            alike[_FIGURE.sub(r"\1", warning)].append((point.label, warning))
    warnings = []
    for (label, warning), *others in alike.values():
        is_general = [text for _, text in others] == [warning] * (len(points) - 1)
        more = f" (and likewise at {len(others)} more)" * bool(others)
        warnings.append(warning if is_general else f"With {label}{more}: {warning}")
    return warnings
