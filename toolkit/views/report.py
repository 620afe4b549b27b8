"""A plan as one page for a clinic manager. It loads nothing from anywhere."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.norms import Norm
from toolkit.planning.plan import Plan
from toolkit.tables import figure, percent
from toolkit.views import plots
from toolkit.views.network_plot import network_size, plot_network
from toolkit.writing import PathLike, replacing

_MOST_NORM_PLOTS = 6
_MOST_STATIONS_DRAWN = 60
_SMALL = (5.2, 4.3)


def report(plan: Plan, path: PathLike, *, command: str | None = None) -> None:
    """Write a plan to a self-contained HTML page. `command` is shown as the way to repeat it."""
    if not isinstance(plan, Plan):
        raise ModelError(f"report needs a plan, not {checks.shown(plan)}")
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("toolkit.views", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters.update(percent=percent, figure=figure, hours="{:,.2f}".format, change=_change)
    network = plan._network
    page = pages.get_template("report.html").render(
        plan=plan,
        units=network.units,
        routes=network.routes,
        network=network,
        stretched=plan._stretched,
        has_priorities=len(network.queue_station) > len(network.stations),
        rules={norm.name: _in_words(plan, norm) for norm in network.norms},
        pictures=_pictures(plan),
        command=command or _python_call(plan),
        version=version("caretwin"),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _change(hours: float) -> str:
    return "none" if abs(hours) < 0.005 else f"{hours:+,.2f}".replace("-", "−")


def _in_words(plan: Plan, norm: Norm) -> str:
    spec, target = plan.hospital.norms[norm.name], plan._network.units.words(norm.within)
    share = f"At least {100 * (1 - norm.max_breach):.10g}% of patients"
    if spec.patients is not None:
        share += f" ({_listed(spec.patients)})"
    steps = "their whole pathway" if spec.phases is None else _listed(spec.phases)
    if math.isinf(norm.within):
        return f"{share} get through {steps} without being turned away or giving up."
    if norm.elapsed:
        return f"{share} get through {steps} in under {target}."
    return f"{share} wait under {target} in all for {steps}."


def _listed(given: Any) -> str:
    *others, last = (f"“{name}”" for name in checks.names(given, "names"))
    return f"{', '.join(others)} and {last}" if others else last


def _python_call(plan: Plan) -> str:
    options = {
        key: getattr(plan, key) for key in ("method", "engine", "seed", "effort", "confidence")
    }
    call = "check" if plan.method == "check" and options.pop("method") else "run"
    listed = ", ".join(f"{key}={value!r}" for key, value in {**options, **plan._options}.items())
    return f"Optimiser(hospital, {listed}).{call}()"


def _pictures(plan: Plan) -> list[dict[str, Any]]:
    pictures = []

    def add(draw: Callable[..., Axes], size: tuple[float, float], caption: str) -> None:
        canvas, drawn = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(ax=canvas.subplots())
        canvas.savefig(drawn, format="svg", metadata={"Date": None, "Creator": None})
        source = base64.b64encode(drawn.getvalue()).decode()
        pictures.append(
            {
                "source": source,
                "caption": caption,
                "is_wide": size[0] > _SMALL[0],
                "inches": size[0],
            }
        )

    is_small = len(plan.stations) <= _MOST_STATIONS_DRAWN
    if is_small:
        caption = "Where patients go, and how busy each station is under this plan."
        add(partial(plot_network, plan.hospital), network_size(plan.hospital), caption)
    if plan._estimator:
        tightest = sorted(
            plan.norms, key=lambda n: -plan.norms[n].breach.mean / plan.norms[n].max_breach
        )
        tightest = [name for name in tightest if math.isfinite(plan.norms[name].within)]
        for name in tightest[:_MOST_NORM_PLOTS]:
            caption = f"{name}: the norm holds when the solid line passes under the cross."
            add(partial(plots.plot_norm, plan, name), _SMALL, caption)
    if plan._estimator and is_small:
        caption = (
            "The mean wait for one visit. Formulas (the twin) guide the search; simulation decides."
        )
        add(
            partial(plots.plot_waits, plan),
            (_SMALL[0], plots.waits_size(len(plan.stations))[1]),
            caption,
        )
    if plan.rounds and plan.method != "check":
        add(
            partial(plots.plot_rounds, plan),
            _SMALL,
            "The plans that were tried on the way to this one.",
        )
    return pictures
