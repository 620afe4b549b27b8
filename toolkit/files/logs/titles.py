"""What a column holds, by its usual titles in English and Dutch."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# Earlier names win where a file has several. Spaces, case and accents do not count.
_OF_APPOINTMENTS = {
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
# These come after the above, and count only where those do not make a whole log.
_FURTHER = {
    "patient": "subject id, person id, patient key, nhs number, hadm id, encounter id, encounter, "
    "visit id, visit number, admission id, attendance id, spell id, episode id, stay id, "
    "opnamenummer, id",
    "date": "appointment day",
    "requested": "scheduled day",
    "removed": "removal, removal date, removed, date removed, removed on, clock stop, "
    "clock stop date, verwijderd",
    "count": "admissions, arrivals, attendances, referrals, patients, visits, count, number of "
    "admissions, number of arrivals, number of attendances, number of patients, aantal, opnames",
}
_OF_WARDS = {
    "date": "admission date, admit date, date of admission, date admitted, admitted on, adm date, "
    "date in, in date, opnamedatum, datum opname, arrival date, aankomstdatum",
    "start": "in time, time in, in, in room, in room ts, in room time, bed in, transfer in, "
    "admitted, admitted at, admission, admission time, admission datetime, admission timestamp, "
    "admit, admit time, admit datetime, admit dt, admit dttm, check in, check in time, opname, "
    "opnametijd, opnamedatumtijd, opgenomen",
    "arrival": "arrival, arrival time, arrived, arrived at, arrival datetime, arrival timestamp, "
    "arrival ts, arrival dttm, time of arrival, ed arrival, aankomst, aankomsttijd, binnenkomst",
    "end": "out time, time out, out, out room, out room ts, out room time, bed out, transfer out, "
    "departure, departure time, departed, departed at, departure datetime, departure timestamp, "
    "departure ts, departure dttm, depart time, time of departure, ed departure, vertrek, "
    "vertrektijd, discharged, discharged at, discharge, discharge time, discharge datetime, "
    "discharge timestamp, discharge dt, discharge dttm, disch time, check out, check out time, "
    "ontslag, ontslagtijd, ontslagdatumtijd, ontslagen",
    "end_date": "discharge date, date of discharge, date discharged, discharged on, disch date, "
    "date out, out date, ontslagdatum, datum ontslag, departure date, vertrekdatum",
    "length": "length of stay, los, stay, stay length, stay duration, nights, bed days, ligduur, "
    "opnameduur, verpleegduur, verpleegdagen, ligdagen",
    "ward": "ward, ward name, ward code, ward id, care unit, first care unit, nursing unit, unit, "
    "unit name, verpleegafdeling, afdeling, department, dept, location, locatie, or suite, "
    "operating room, operating theatre, theatre, theater",
    "patient_type": "patient type, pat type, patient class, patient category, pathway, admission "
    "type, admission method, opnametype, type, category, acuity, triage category",
    "specialty": "queued at, own ward, home ward, specialty, speciality, treatment specialty, main "
    "specialty, consultant specialty, specialism, specialisme",
}
# A room or a bed is taken for longer than the operation or the care, which have their own times.
_OF_ROOMS = {
    "taken": "wheels in, in or, or in, into theatre, in theatre, room in",
    "released": "wheels out, out of or, or out, out of theatre, room out, released",
}
# These count only in our own event log, a table of counts, and a waiting list.
_OF_OTHER_SHAPES = {
    "starts_on": "starts on",
    "hour": "hour, hour of day, uur",
    "referred": "referral, referred, date referred, referred on, date added, date listed, "
    "listing date, clock start, clock start date, verwezen",
}
# These say nothing about what a column holds.
_FILLERS = {"patient", "hospital", "inpatient", "actual", "total", "of", "the", "and"}
ROLES = tuple({**_OF_APPOINTMENTS, **_FURTHER, **_OF_WARDS})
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
    is_of_wards: bool = False  # whether only ward systems use the title


def words(title: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", title[:200]))
    plain = "".join(c for c in letters.casefold() if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", plain)


def _vocabulary(*tables: Mapping[str, str]) -> dict[str, tuple[str, int]]:
    """By title: its role, and its rank."""
    entries = [(t, role) for table in tables for role, ts in table.items() for t in ts.split(", ")]
    return {title: (role, rank) for rank, (title, role) in enumerate(entries)}


def _without_spaces(vocabulary: Mapping[str, tuple[str, int]]) -> dict[str, tuple[str, int]]:
    return {"".join(words(title)): meaning for title, meaning in vocabulary.items()}


def _telling(parts: Sequence[str]) -> str:
    """The words that matter, in one order. They stay apart, so this is no title without spaces."""
    return " " + " ".join(sorted(set(parts) - _FILLERS))


_ALL = _vocabulary(_OF_APPOINTMENTS, _FURTHER, _OF_WARDS, _OF_ROOMS, _OF_OTHER_SHAPES)
# A single word is too little to go by: a "Total Time" is no "Time".
_BY_WORDS = {
    _telling(words(title)): meaning
    for title, meaning in reversed(_ALL.items())
    if len(set(words(title)) - _FILLERS) > 1
}
OF_APPOINTMENTS = _without_spaces(_vocabulary(_OF_APPOINTMENTS))
OF_ANY_LOG = _without_spaces(_ALL) | _BY_WORDS
_FIRST_OF_WARDS = len(_vocabulary(_OF_APPOINTMENTS, _FURTHER))


def recognised(
    header: Sequence[str], chosen: Mapping[str, str], known: Mapping[str, tuple[str, int]]
) -> dict[str, list[Column]]:
    """For each role, the columns that fit it best. `chosen` gives titles by role.

    A title that is known as it stands goes before one that has the same words in another order.
    """
    wanted = {"".join(words(title)): role for role, title in chosen.items()}
    found: dict[str, list[tuple[int, Column]]] = {}
    for position, title in enumerate(header):
        parts = words(title)
        unit = UNIT_OF.get(parts[-1]) if parts else None
        stem = "".join(word for word in parts[:-1] if word != "in") if unit else None
        whole = "".join(parts)
        exact = known.get(whole) or known.get(stem or "")
        but_unit = [word for word in parts[:-1] if word != "in"] if unit else parts
        role, rank = exact or known.get(_telling(but_unit)) or ("", 0)
        column = Column(position, title.strip(), unit, rank >= _FIRST_OF_WARDS)
        if not exact:
            rank += len(_ALL)
        if whole in wanted:
            role, rank = wanted[whole], 0
        elif role in chosen:
            continue
        if role:
            found.setdefault(role, []).append((rank, column))
    best = {role: min(rank for rank, _ in options) for role, options in found.items()}
    return {
        role: [c for rank, c in options if rank == best[role]] for role, options in found.items()
    }
