"""Where a benchmark's work is done: alone if it is timed, and side by side if it is not."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from peers import cimba_tandem, ciw_stroke_service, ciw_tandem, simpy_tandem

from caretwin_models import tandem
from toolkit import Optimiser, Simulation
from toolkit.progress import Progress

FRESH = multiprocessing.get_context("spawn")


def plan(hospital, seed=0, **options):
    return Optimiser(hospital, seed=seed, progress=False, **options).run()


def side_by_side(work, *arguments):
    """As `map`, with a process on each core. One plan alone leaves cores idle between its runs."""
    results = []
    with ProcessPoolExecutor(mp_context=FRESH) as pool, Progress() as progress:
        for result in pool.map(work, *arguments):
            results.append(result)
            progress.show(work.__name__.replace("_", " "), len(results) / len(arguments[0]))
    return results


def measured(work, *arguments):
    """The result of `work`, its seconds, and the peak memory of its process in MB."""
    with ProcessPoolExecutor(1, FRESH) as pool:
        return pool.submit(_measure, work, arguments).result()


def _measure(work, arguments):
    if work is cimba_tandem:
        work(1)  # compile it
    elif work not in (ciw_tandem, ciw_stroke_service, simpy_tandem):
        is_blocking = getattr(arguments[0], "name", "") == "Stroke service"
        Simulation(arguments[0] if is_blocking else tandem()).run(1, warmup=0)  # load compiled code
    start = time.perf_counter()
    result = work(*arguments)
    seconds = time.perf_counter() - start
    # Linux only. getrusage would not do: its peak starts from that of the parent process.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return result, seconds, int(peak) / 1024
