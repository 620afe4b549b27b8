"""Who can start where, and whom that would interrupt. Nothing here changes anything."""

from __future__ import annotations

from typing import TYPE_CHECKING

from toolkit.simulation.ledger import (
    ASSISTING,
    BLOCKED,
    ROUNDING,
    TURNOVER,
    WORKING,
)

if TYPE_CHECKING:
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.server import Server
    from toolkit.simulation.components.station import Station


def placement(patient: Patient) -> Station | None:
    """The station that can do the visit now, if its whole team is to be had.

    A server that the patient holds goes before a free one, and that before interrupting another.
    """
    for station, count in patient._team:
        missing = count - len(held(patient, station))
        if (
            missing > 0
            and available(patient, station) + len(interruptible(patient, station)) < missing
        ):
            return None
    for station in patient._places if patient._claims_held else ():
        if held(patient, station) and station.speed:
            return station
    for station in patient._places:
        if available(patient, station) > 0:
            return station
    for station in patient._places:
        if station._settings.preemptive and (
            available(patient, station) + len(interruptible(patient, station)) > 0
        ):
            return station
    return None


def held(patient: Patient, station: Station) -> list[Server]:
    return [server for server in patient._claims_held if server.station is station]


def blocked_server(patient: Patient) -> Server | None:
    return next((server for server in patient._claims_held if server.activity == BLOCKED), None)


def available(patient: Patient, station: Station) -> float:
    """Free servers, less those that are reserved for others."""
    return station._free() - reserved_from(patient, station)


def reserved_from(patient: Patient, station: Station) -> int:
    return 0 if station._index in patient._need.privileged else station._settings.reserved


def interruptible(patient: Patient, station: Station) -> list[Patient]:
    """For each server that could be taken from a less urgent visit, the patient who has it."""
    if not station._settings.preemptive:
        return []
    return [
        other
        for server in station._all
        if server.activity in (WORKING, ASSISTING) and server.kept_for is None
        if (other := server.patient) and other._turn[0] > patient._turn[0] and not ends_now(other)
    ]


def ends_now(patient: Patient) -> bool:
    """Whether a visit under way has ended but for rounding."""
    return patient.scheduled_time() <= patient.env.now() * (1 + ROUNDING)


def frees_within_rounding(station: Station) -> bool:
    """Whether a visit or a turnover has ended but for rounding, so that room may yet come."""
    soon = station.env.now() * (1 + ROUNDING)
    if station.env.peek() > soon:
        return False
    servers = (server for member in station._group for server in member._all)
    ends = ({WORKING: s.patient, TURNOVER: s.cleaner}.get(s.activity) for s in servers)
    return any(component and component.scheduled_time() <= soon for component in ends)
