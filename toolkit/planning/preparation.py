"""From a hospital to the network that a search works on."""

from __future__ import annotations

from dataclasses import replace

from toolkit.errors import ModelError
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network


def to_plan(hospital: Hospital) -> Network:
    """Without its backlog, unless a norm has a window. It must ask for something."""
    network = snapshot(hospital)
    if not (network.norms or network.setting("max_utilisation").any()):
        raise ModelError(
            "there is no norm to plan for. Say what patients may expect, as in "
            "hospital.add_norm('seen in time', within='1 week', max_breach=0.05), or in a model "
            'file a table [norms.NAME] with within = "1 week" and max_breach = 0.05. Or give a '
            "station a max_utilisation"
        )
    for norm in network.norms:
        if not (norm.during or any(network.routes[index].rate for index in norm.steps)):
            raise ModelError(
                f"norm {norm.name!r} applies only to a backlog, but a plan is for the long run: "
                "give the norm during = [0, 1], or simulate with a horizon instead"
            )
    return network if network.deadline else network.without_backlog()


def held_fixed(network: Network) -> Network:
    """For a check. Only where there is no norm is a max_utilisation the thing to check."""
    stations = [
        replace(s, plan="fixed", max_utilisation=None if network.norms else s.max_utilisation)
        for s in network.stations
    ]
    return replace(network, stations=tuple(stations))
