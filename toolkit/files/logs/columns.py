"""Which column holds what: by its title, and failing that by what its first rows hold."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from toolkit.errors import ModelError
from toolkit.files.logs.moments import is_dated, rough_hours
from toolkit.files.logs.options import APPOINTMENTS, Account, Options
from toolkit.files.logs.titles import OF_ANY_LOG, OF_APPOINTMENTS, Column, recognised, words
from toolkit.model import checks

STARTS, COMPLETES = {"start", "started", "begin"}, {"complete", "completed", "end", "einde"}
_OF_MOMENTS = ("date", "start", "arrival", "end", "end_date")
_OF_LENGTHS = {"length", "end", "end_date"}
_OF_ROOMS = {"taken", "released"}
_NEARLY_ALL = 0.9
_MOSTLY = 0.7  # the patients in a sample, as a share of its stays: the rest are readmitted
_LONGEST_USUAL_STAY = 24 * 366  # which tells an admission from a date of birth

Found = dict[str, list[Column]]
Sample = Sequence[Sequence[str]]  # by column: the cells of the first rows


def assign(
    header: Sequence[str], sample: Sample, line: int, options: Options, account: Account
) -> dict[str, Column]:
    """The one column for each role, or an error that says what is missing."""
    chosen, place = options.columns, f"the header on line {line}"
    of_wards = _without_flags(header, sample, options)
    found = _by_shape(header, sample, of_wards, options, place, account)
    found = _with_outer_times(found, of_wards, options, account)
    found = _with_count_settled(found, options)
    if not found.keys() & {"patient", "count", "removed"}:
        found |= _repeated_patient(header, sample, found, account)
    titles = [title.strip() for title in header if title.strip()]
    for role, title in chosen.items():
        if role not in found and role != "arrival":
            checks.known(title, titles, f"{place}, for {role}", "column")
            raise ModelError(f"{place}: the column {title!r} is named for two roles")
    if "length" not in chosen and chosen.keys() & {"end", "end_date"}:
        found.pop("length", None)
    for role, columns in found.items():
        if len(columns) > 1:
            names = " and ".join(f"{c.title!r} (column {c.position + 1})" for c in columns[:3])
            raise ModelError(f"{place}: {names} could each be the {role}; rename or remove one")
    if "removed" in found and "requested" not in found:
        raise missing(header, line, "when the patient was referred", "--column requested=TITLE")
    if not found.keys() & {"date", "start", "removed"}:
        raise missing(header, line, "when the visit or stay began", "--column start=TITLE")
    return {role: columns[0] for role, columns in found.items()}


def missing(header: Sequence[str], line: int, what: str, hint: str) -> ModelError:
    titles = [title.strip() for title in header if title.strip()]
    return ModelError(
        f"the header on line {line} has no column that tells {what}. Give {hint}; the titles are "
        f"{', '.join(map(checks.shown, titles[:30]))}"
    )


def _by_shape(
    header: Sequence[str],
    sample: Sample,
    of_wards: Found,
    options: Options,
    place: str,
    account: Account,
) -> Found:
    """The columns of a whole log of appointments, else of a waiting list, else of any other log."""
    found = recognised(header, options.columns, OF_APPOINTMENTS)
    needs = ({"patient"}, {"date", "start"}, {"station", "staff", "activity"})
    if all(found.keys() & roles for roles in needs) and _tells_lengths(found, sample):
        besides = of_wards.keys() & {"ward", "patient_type", "specialty", "starts_on"}
        return found | {role: of_wards[role][:1] for role in sorted(besides)}
    if _is_a_list(of_wards, options):
        found = dict(of_wards)
        if referred := found.pop("referred", None):
            found.setdefault("requested", referred)
        return found
    found = _with_arrival_settled(of_wards)
    if not (options.length or _tells_lengths(found, sample) or found.keys() >= _OF_ROOMS):
        found |= _start_and_end(header, sample, found, place, account)
    found.pop("removed", None)
    found.pop("referred", None)
    return found


def _with_count_settled(found: Found, options: Options) -> Found:
    """Where the rows are patients, a count is something about them. An hour needs a count."""
    rows_are_patients = found.keys() & {"patient", "lifecycle", *_OF_LENGTHS}
    if rows_are_patients and "count" not in options.columns:
        found.pop("count", None)
    hour = found.pop("hour", None)
    if hour and found.keys() >= {"count", "date"}:
        found.setdefault("start", [replace(hour[0], unit="hour")])
    return found


def _is_a_list(found: Found, options: Options) -> bool:
    if "removed" in options.columns:
        return True
    has_visits = found.keys() & {"date", "start"} and (options.length or options.kind)
    if has_visits or found.keys() & _OF_LENGTHS:
        return False
    return "removed" in found and bool(found.keys() & {"requested", "referred"})


def _with_outer_times(found: Found, of_wards: Found, options: Options, account: Account) -> Found:
    """A room's own times go before those of what is done in it, unless the user says otherwise."""
    inner = {role: columns for role, columns in found.items() if role not in _OF_ROOMS}
    if options.kind == APPOINTMENTS or options.length or "length" in options.columns:
        return inner
    outer = {}
    if of_wards.keys() >= _OF_ROOMS:
        outer = {"start": of_wards["taken"], "end": of_wards["released"]}
    elif of_wards.keys() >= {"released", "specialty", "end"}:  # as in our own event log
        outer = {"end": [replace(of_wards["released"][0], is_of_wards=False)]}
    outer = {role: columns for role, columns in outer.items() if role not in options.columns}
    for role in (role for role in outer if role in inner):
        account.assumptions.append(
            f"{outer[role][0].title!r} is taken as the {role}, and not {inner[role][0].title!r}, "
            "since it says when the room or bed was in use."
        )
    return inner | outer


def _repeated_patient(
    header: Sequence[str], sample: Sample, found: Found, account: Account
) -> Found:
    """An unknown column that tells stays apart, where some have a row for each diagnosis."""
    timing = [column for role in (*_OF_MOMENTS, "length") for column in found.get(role, [])]
    if not any(column.is_of_wards for column in timing):
        return {}
    times = list(zip(*(sample[column.position] for column in timing), strict=True))
    taken = {column.position for columns in found.values() for column in columns}
    for position, cells in enumerate(sample):
        stays = set(zip(cells, times, strict=True))
        is_identifier = len(set(cells)) >= _MOSTLY * len(stays) and not any(map(is_dated, cells))
        if position not in taken and is_identifier and len(stays) < _NEARLY_ALL * len(times):
            title = header[position].strip()
            account.assumptions.append(
                f"{title!r} is taken as the patient, since it differs between stays, and is the "
                "same in rows that repeat one."
            )
            return {"patient": [Column(position, title, None)]}
    return {}


def _tells_lengths(found: Found, sample: Sample) -> bool:
    of_events = [column for role in ("lifecycle", "status") for column in found.get(role, [])]
    texts = {text.casefold() for column in of_events for text in sample[column.position]}
    return bool(found.keys() & _OF_LENGTHS or texts & STARTS)


def _without_flags(header: Sequence[str], sample: Sample, options: Options) -> Found:
    """A column such as "Admitted" may hold yes and no, and then it is no moment."""
    titles = list(header)
    while True:
        found = recognised(titles, options.columns, OF_ANY_LOG)
        flags = [
            column.position
            for role in set(_OF_MOMENTS) - set(options.columns)
            for column in found.get(role, [])
            if column.is_of_wards and _is_flag(sample[column.position])
        ]
        if not flags:
            return found
        titles = ["" if position in flags else title for position, title in enumerate(titles)]


def _is_flag(cells: Sequence[str]) -> bool:
    return any(cells) and not any(set(cell) & set("23456789:") for cell in cells)


def _with_arrival_settled(found: Found) -> Found:
    """An arrival is the start, unless another start has an end of its own kind."""
    if arrival := found.pop("arrival", None):
        departs = any("depart" in column.title.casefold() for column in found.get("end", []))
        admits = any("admi" in column.title.casefold() for column in found.get("start", []))
        if "start" not in found or departs and admits:
            found["start"] = arrival
        else:
            found.setdefault("requested", arrival)
    return found


def _start_and_end(
    header: Sequence[str], sample: Sample, found: Found, place: str, account: Account
) -> Found:
    """Two columns of moments, of which one follows the other, if there is just one such pair."""
    start = found.get("start") or found.get("date")
    taken = {column.position for columns in found.values() for column in columns}
    unknown = [n for n, title in enumerate(header) if n not in taken and words(title)]
    firsts = [start[0].position] if start else unknown
    hours = {n: rough_hours(sample[n]) for n in {*firsts, *unknown}}
    dated = {n for n, readings in hours.items() if np.isfinite(readings).any()}
    pairs = [
        (first, second)
        for first, second in itertools.product(firsts, unknown)
        if {first, second} <= dated and any(map(_is_a_length, hours[second] - hours[first]))
    ]
    if not pairs:
        return {}
    begins, ends = (Column(n, header[n].strip(), None) for n in pairs[0])
    if len(pairs) > 1:
        names = ", ".join(repr(header[n].strip()) for n in sorted({*itertools.chain(*pairs)})[:10])
        raise ModelError(
            f"{place}: {names} all hold moments. Say which two are meant, as in --column "
            f'"start={begins.title}" --column "end={ends.title}"'
        )
    account.assumptions.append(
        f"{begins.title!r} is taken as the start and {ends.title!r} as the end, since both hold "
        "moments and the second follows the first."
    )
    return {"end": [ends]} | ({} if start else {"start": [begins]})


def _is_a_length(hours: np.ndarray) -> bool:
    known = hours[np.isfinite(hours)]
    return bool(
        len(known) and np.mean(known >= 0) >= _NEARLY_ALL and 0 < known.mean() < _LONGEST_USUAL_STAY
    )
