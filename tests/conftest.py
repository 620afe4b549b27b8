import inspect
import os

# Tests run on every core already. This has to come before numpy is imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

# salabim inspects the stack at the start of each run, and pytest's is deep. It needs no lines of
# source, and `context=0` halves the time that this takes.
inspect.stack.__defaults__ = (0,)

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
