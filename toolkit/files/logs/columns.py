"""Which column holds what: by its title, and failing that by what its first rows hold."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from toolkit.errors import ModelError
from toolkit.files.logs.moments import rough_hours
from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.titles import OF_ANY_LOG, OF_APPOINTMENTS, Column, recognised, words
from toolkit.model import checks

STARTS, COMPLETES = {"start", "started", "begin"}, {"complete", "completed", "end", "einde"}
_OF_MOMENTS = ("date", "start", "arrival", "end", "end_date")
_OF_LENGTHS = {"length", "end", "end_date"}
_NEARLY_ALL = 0.9
_LONGEST_USUAL_STAY = 24 * 366  # which tells an admission from a date of birth

Found = dict[str, list[Column]]
Sample = Sequence[Sequence[str]]  # by column: the cells of the first rows


def assign(
    header: Sequence[str], sample: Sample, line: int, options: Options, account: Account
) -> dict[str, Column]:
    """The one column for each role, or an error that says what is missing."""
    chosen, place = options.columns, f"the header on line {line}"
    found = recognised(header, chosen, OF_APPOINTMENTS)
    of_wards = _without_flags(header, sample, options)
    needs = ({"patient"}, {"date", "start"}, {"station", "staff", "activity"})
    if all(found.keys() & roles for roles in needs) and _tells_lengths(found, sample):
        besides = of_wards.keys() & {"ward", "patient_type", "specialty"}
        found |= {role: of_wards[role][:1] for role in sorted(besides)}
    else:
        found = _with_arrival_settled(of_wards)
        if not (options.length or _tells_lengths(found, sample)):
            found |= _start_and_end(header, sample, found, place, account)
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
    if not found.keys() & {"date", "start"}:
        raise missing(header, line, "when the visit or stay began", "--column start=TITLE")
    return {role: columns[0] for role, columns in found.items()}


def missing(header: Sequence[str], line: int, what: str, hint: str) -> ModelError:
    titles = [title.strip() for title in header if title.strip()]
    return ModelError(
        f"the header on line {line} has no column that tells {what}. Give {hint}; the titles are "
        f"{', '.join(map(checks.shown, titles[:30]))}"
    )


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
