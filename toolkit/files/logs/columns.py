"""Which column holds what, from its usual names in English and Dutch."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from toolkit.errors import ModelError
from toolkit.model import checks

# Earlier names win where a file has several. Spaces, case and accents do not count.
_NAMES = {
    "patient": "patient number, patient id, patient nr, patient no, patientnummer, "
    "patientennummer, patient code, pat nr, pat id, mrn, client id, client nr, clientnummer, "
    "case id, case concept name, entity id, patient, client, case",
    "date": "start date, appointment date, afspraakdatum, datum afspraak, startdatum, begindatum, "
    "visit date, date, datum",
    "start": "start, start time, started, start timestamp, start datetime, starttijd, begintijd, "
    "begin, aanvang, aanvangstijd, time timestamp, timestamp, datetime, time, tijdstip, tijd",
    "end": "end, end time, ended, end timestamp, end datetime, finish, finish time, complete, "
    "complete timestamp, completed, stop, eindtijd, einde, eind",
    "requested": "reached, referral date, verwijsdatum, request date, requested, aanvraagdatum, "
    "registration date, registratiedatum, booking date, booked on",
    "end_date": "end date, einddatum",
    "length": "appointment length, appointment duration, length, duration, afspraakduur, "
    "duur afspraak, geplande duur, consultduur, duur, lengte, minutes, minuten",
    "station": "station, profession, beroep, functie, discipline",
    "activity": "activity, activity name, concept name, handling, task, activiteit, handeling",
    "staff": "medical staff, staff, staff member, practitioner, provider, clinician, doctor, "
    "employee, resource, org resource, behandelaar, zorgverlener, medewerker, uitvoerder, "
    "specialist, arts, agenda",
    "code": "phase, fase, appointment code, afspraakcode, appointment type, afspraaktype, "
    "type afspraak, soort afspraak, consulttype, visit type, code",
    "group": "group, patient group, groep, patientgroep",
    "status": "status, appointment status, afspraakstatus, status afspraak, outcome",
    "cancelled": "cancelled, canceled, is cancelled, geannuleerd, afgezegd, vervallen",
    "lifecycle": "lifecycle, lifecycle transition, transition, registration type, event type",
    "instance": "activity instance, activity instance id, concept instance, handling id",
}
ROLES = tuple(_NAMES)
UNIT_WORDS = {
    "second": ("s", "sec", "secs", "second", "seconds", "seconden"),
    "minute": ("m", "min", "mins", "minute", "minutes", "minuut", "minuten", "'"),
    "hour": ("h", "hr", "hrs", "hour", "hours", "u", "uur", "uren"),
    "day": ("d", "day", "days", "dag", "dagen"),
}
UNIT_OF = {word: unit for unit, words in UNIT_WORDS.items() for word in words}


@dataclass(frozen=True)
class Column:
    position: int
    title: str
    unit: str | None  # as in "length (min)"


def _words(title: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", title[:200]).casefold()
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


_KNOWN = {
    "".join(_words(name)): (role, rank)
    for role, names in _NAMES.items()
    for rank, name in enumerate(names.split(", "))
}


def recognised(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[Column]]:
    """For each role, the columns that fit it best. `chosen` gives titles by role."""
    wanted = {"".join(_words(title)): role for role, title in chosen.items()}
    found: dict[str, list[tuple[int, Column]]] = {}
    for position, title in enumerate(header):
        words = _words(title)
        unit = UNIT_OF.get(words[-1]) if words else None
        stem = "".join(word for word in words[:-1] if word != "in") if unit else None
        whole = "".join(words)
        role, rank = _KNOWN.get(whole) or _KNOWN.get(stem or "") or ("", 0)
        if whole in wanted:
            role, rank = wanted[whole], 0
        elif role in chosen:
            continue
        if role:
            found.setdefault(role, []).append((rank, Column(position, title.strip(), unit)))
    best = {role: min(rank for rank, _ in options) for role, options in found.items()}
    return {
        role: [c for rank, c in options if rank == best[role]] for role, options in found.items()
    }


def assign(header: Sequence[str], chosen: Mapping[str, str], line: int) -> dict[str, Column]:
    """The one column for each role, or an error that says what is missing."""
    found, place = recognised(header, chosen), f"the header on line {line}"
    titles = [title.strip() for title in header if title.strip()]
    for role, title in chosen.items():
        if role not in found:
            checks.known(title, titles, f"{place}, for {role}", "column")
            raise ModelError(f"{place}: the column {title!r} is named for two roles")
    for role, columns in found.items():
        if len(columns) > 1:
            names = " and ".join(f"{c.title!r} (column {c.position + 1})" for c in columns[:3])
            raise ModelError(f"{place}: {names} could each be the {role}; rename or remove one")
    for roles, what in (
        (("patient",), "the patient"),
        (("date", "start"), "when the appointment was"),
        (("station", "staff", "activity"), "who saw the patient"),
        (("length", "end", "end_date", "lifecycle", "status"), "how long it took"),
    ):
        if not found.keys() & set(roles):
            raise ModelError(
                f"{place} has no column that tells {what}. Name it with --column "
                f"{'staff' if 'staff' in roles else roles[0]}=TITLE; the titles are "
                f"{', '.join(map(checks.shown, titles[:30]))}"
            )
    return {role: columns[0] for role, columns in found.items()}
