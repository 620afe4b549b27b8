"""caretwin: the least hospital capacity that meets your waiting-time norms.

The names below are the public interface. Modules inside the package may change in any release.
"""

from typing import TYPE_CHECKING, Any

from toolkit.errors import CaretwinError, InfeasibleError, ModelError, UnstableError, WorkerError
from toolkit.importing import imported as _imported

if TYPE_CHECKING:
    from toolkit.files.events import event_log
    from toolkit.files.model_file import load, save
    from toolkit.files.spreadsheets import export
    from toolkit.fitting.fit import fit
    from toolkit.model.attributes import By
    from toolkit.model.distributions import (
        Empirical,
        Exponential,
        Gamma,
        Hyperexponential,
        Lognormal,
        Normal,
        Triangular,
        Uniform,
    )
    from toolkit.model.hospital import Hospital
    from toolkit.model.steps import Delay, Parallel, Visit
    from toolkit.planning.optimiser import Optimiser
    from toolkit.simulation.components.pathway import Pathway
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.station import Station
    from toolkit.simulation.simulation import Simulation
    from toolkit.twin.twin import Twin
    from toolkit.views.animation.animation import Animation
    from toolkit.views.date_plots import plot_by_date
    from toolkit.views.list_plots import plot_list
    from toolkit.views.network_plot import plot_network
    from toolkit.views.plots import (
        plot_curve,
        plot_norm,
        plot_queue,
        plot_rounds,
        plot_waits,
        plot_warmup,
    )
    from toolkit.views.report import report
    from toolkit.views.result_plots import plot_by_time, plot_occupancy, plot_sweep
    from toolkit.views.roster_plots import plot_norm_by_time, plot_roster
    from toolkit.what_if import sweep

# These bring in numpy, numba, salabim and more, so they load on first use.
_LAZY = {
    "Empirical": "model.distributions",
    "Exponential": "model.distributions",
    "Gamma": "model.distributions",
    "Hyperexponential": "model.distributions",
    "Lognormal": "model.distributions",
    "Normal": "model.distributions",
    "Triangular": "model.distributions",
    "Uniform": "model.distributions",
    "By": "model.attributes",
    "Hospital": "model.hospital",
    "Delay": "model.steps",
    "Parallel": "model.steps",
    "Visit": "model.steps",
    "event_log": "files.events",
    "export": "files.spreadsheets",
    "fit": "fitting.fit",
    "load": "files.model_file",
    "save": "files.model_file",
    "Optimiser": "planning.optimiser",
    "Pathway": "simulation.components.pathway",
    "Patient": "simulation.components.patient",
    "Station": "simulation.components.station",
    "Simulation": "simulation.simulation",
    "Twin": "twin.twin",
    "Animation": "views.animation.animation",
    "report": "views.report",
    "sweep": "what_if",
    "plot_by_date": "views.date_plots",
    "plot_list": "views.list_plots",
    "plot_by_time": "views.result_plots",
    "plot_occupancy": "views.result_plots",
    "plot_sweep": "views.result_plots",
    "plot_norm_by_time": "views.roster_plots",
    "plot_roster": "views.roster_plots",
    "plot_curve": "views.plots",
    "plot_network": "views.network_plot",
    "plot_norm": "views.plots",
    "plot_queue": "views.plots",
    "plot_rounds": "views.plots",
    "plot_waits": "views.plots",
    "plot_warmup": "views.plots",
}

__all__ = [
    "Animation",
    "By",
    "CaretwinError",
    "Delay",
    "Empirical",
    "Exponential",
    "Gamma",
    "Hospital",
    "Hyperexponential",
    "InfeasibleError",
    "Lognormal",
    "ModelError",
    "Normal",
    "Optimiser",
    "Parallel",
    "Pathway",
    "Patient",
    "Simulation",
    "Station",
    "Triangular",
    "Twin",
    "Uniform",
    "UnstableError",
    "Visit",
    "WorkerError",
    "event_log",
    "export",
    "fit",
    "load",
    "plot_by_date",
    "plot_by_time",
    "plot_list",
    "plot_curve",
    "plot_network",
    "plot_norm",
    "plot_norm_by_time",
    "plot_occupancy",
    "plot_queue",
    "plot_roster",
    "plot_rounds",
    "plot_sweep",
    "plot_waits",
    "plot_warmup",
    "report",
    "save",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'toolkit' has no attribute {name!r}")
    value = getattr(_imported(f"toolkit.{_LAZY[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
