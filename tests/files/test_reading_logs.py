"""A log as people really save it gives the same model as the clean one."""

import csv
import datetime
import io
import random
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from toolkit import ModelError, fit
from toolkit.cli import main
from toolkit.files.model_writer import toml_text

with open(Path(__file__).parents[2] / "examples/export/appointments.csv") as _file:
    HEADER, *ROWS = csv.reader(io.StringIO(_file.read().replace("Nurse", "Infirmière")))
PATIENT, DATE, LENGTH, STAFF, CODE, STATUS = range(6)


def day(row):
    return datetime.datetime.strptime(row[DATE], "%d-%m-%Y")


def minutes(row):
    return int(row[LENGTH].split()[0])


def changed(column, value):
    return [[*row[:column], value(row), *row[column + 1 :]] for row in ROWS]


def text(rows=ROWS, header=HEADER, above=(), **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows([*above, header, *rows])
    return file.getvalue()


def workbook(rows=ROWS, sheets=("export",)):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in [["Appointments"], [], HEADER, *rows]:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.fixture
def fitted(tmp_path):
    def call(content, **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fit(tmp_path / "log", **options)

    return call


DUTCH = [
    "Patiëntnummer",
    "Afspraakdatum",
    "Duur (min)",
    "Behandelaar",
    "Afspraakcode",
    "Geannuleerd",
]
SAME = {
    "byte-order mark": lambda: text().encode("utf-8-sig"),
    "UTF-16 with tabs": lambda: text(delimiter="\t").encode("utf-16"),
    "Windows code page": lambda: text(delimiter=";").encode("cp1252"),
    "all quoted": lambda: text(quoting=csv.QUOTE_ALL),
    "titles above": lambda: text(above=[["sep=,"], ["Export; date, patient"], []]),
    "empty rows": lambda: text([r for row in ROWS for r in (row, [], [""] * 6)]),
    "header repeated": lambda: text([*ROWS[:50], HEADER, *ROWS[50:]]),
    "stray spaces": lambda: text([[f" {cell}\u00a0" for cell in row] for row in ROWS]),
    "letter case": lambda: text(
        [[c.upper() for c in row] if n % 4 == 0 else row for n, row in enumerate(ROWS)],
        [title.upper() for title in HEADER],
    ),
    "Dutch": lambda: text(changed(STATUS, lambda r: "nee" if r[STATUS] == "Done" else "ja"), DUTCH),
    "unsorted": lambda: text(random.Random(0).sample(ROWS, len(ROWS))),
    "month first": lambda: text(changed(DATE, lambda row: f"{day(row):%m/%d/%y}")),
    "ISO": lambda: text(changed(DATE, lambda row: day(row).isoformat())),
    "month names": lambda: text(changed(DATE, lambda row: f"{day(row):%a %d %B %Y}")),
    "Excel dates": lambda: text(changed(DATE, lambda row: day(row).toordinal() - 693594)),
    "bare minutes": lambda: text(changed(LENGTH, minutes)),
    "clock lengths": lambda: text(changed(LENGTH, lambda row: f"0:{minutes(row)}")),
    "decimal commas": lambda: text(changed(LENGTH, lambda row: f"{minutes(row)},0"), delimiter=";"),
    "007, 7 and NA": lambda: text(
        changed(PATIENT, lambda r: {"00200": "NA", "00201": "007", "00202": "7"}.get(r[0], r[0]))
    ),
    "notes over two lines": lambda: text(
        [[*row, "see\nletter"] for row in ROWS], [*HEADER, "Note"]
    ),
    "workbook": lambda: workbook(
        [[int(r[0]), day(r), datetime.time(0, minutes(r)), *r[STAFF:]] for r in ROWS]
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_the_same_model(fitted, variant):
    result = fitted(SAME[variant]())
    assert toml_text(result.hospital) == toml_text(fitted(text()).hospital)
    assert not any("Left out" in warning for warning in result.warnings)


def test_a_data_frame_and_named_columns(fitted):
    frame = pd.DataFrame(ROWS, columns=["PID", *HEADER[1:]]).astype({"PID": float})
    frame["Start date"] = [day(row) for row in ROWS]
    frame["Appointment length"] = pd.to_timedelta(frame["Appointment length"])
    with pytest.raises(ModelError, match="no column that tells the patient.*--column patient="):
        fit(frame)
    assert toml_text(fit(frame, columns={"patient": "pid"}).hospital) == toml_text(
        fitted(text()).hospital
    )


def test_times_of_day_and_start_and_complete_rows_give_the_same_lengths(fitted):
    done = [row for row in ROWS if row[STATUS] == "Done"]
    starts = [day(row) + datetime.timedelta(hours=9) for row in done]
    ends = [s + datetime.timedelta(minutes=minutes(r)) for s, r in zip(starts, done, strict=True)]
    visits = list(zip(done, starts, ends, strict=True))
    clocks = [[r[0], r[DATE], f"{s:%H:%M}", f"{e:%I:%M %p}", r[STAFF]] for r, s, e in visits]
    events = [
        [r[0], r[STAFF], kind, time.isoformat()]
        for r, s, e in visits
        for kind, time in (("complete", e), ("start", s))
    ]
    hours = {name: station.log_load for name, station in fitted(text()).stations.items()}
    for content in (
        text(clocks, ["patient", "datum", "begintijd", "eindtijd", "arts"]),
        text(
            events, ["case:concept:name", "concept:name", "lifecycle:transition", "time:timestamp"]
        ),
    ):
        assert {n: s.log_load for n, s in fitted(content).stations.items()} == pytest.approx(hours)
    result = fitted(text(events[1:], ["case", "activity", "status", "timestamp"]))
    assert result.left_out["a start or complete row without its partner"].lines == [2]


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        (DATE, "31-02-2024", "a date or time that cannot be read"),
        (DATE, "", "a date or time that cannot be read"),
        (DATE, "12", "a date or time that cannot be read"),
        (DATE, "15-03-2042", "a date far from all the others"),
        (LENGTH, "quarter", "a length or end that cannot be read"),
        (LENGTH, "-15 min", "a length or end that cannot be read"),
        (LENGTH, "1.500", "a length or end that cannot be read"),
        (PATIENT, "", "no patient"),
        (STAFF, " ", "no staff or station"),
        (STATUS + 1, "extra", "more cells than the header has"),
    ],
)
def test_a_bad_row_is_reported_with_its_line(fitted, column, value, reason):
    rows = [list(row) for row in ROWS]
    rows[4][column : column + 1] = [value]
    result = fitted(text(rows, above=[["A title\nover two lines"], []]))
    assert result.left_out[reason].lines == [9] and f"{reason}: line 9" in result.warnings[0]
    visits = sum(station.visits for station in result.stations.values())
    assert result.rows_read == len(ROWS) == visits + sum(o.rows for o in result.left_out.values())


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (
            lambda: text([r for r in ROWS if day(r).day <= 12]),
            "--date-order",
            {"date_order": "day-first"},
        ),
        (
            lambda: text(changed(LENGTH, lambda r: minutes(r) / 60)),
            "--length-unit",
            {"length_unit": "h"},
        ),
        (
            lambda: text(changed(LENGTH, lambda r: f"{minutes(r)}:00")),
            "--length-unit",
            {"length_unit": "min"},
        ),
        (
            lambda: text(changed(DATE, lambda r: day(r).toordinal() % 1000)),
            "--time-unit",
            {"time_unit": "day"},
        ),
        (lambda: workbook(sheets=["2023", "2024"]), "--sheet", {"sheet": "2024"}),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(fitted, content, message, option):
    with pytest.raises(ModelError, match=message):
        fitted(content())
    assert fitted(content(), **option).stations["Surgeon 1"].mean_length == pytest.approx(0.75)


def packed_zeros():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(50_000_000))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "no rows"),
        (lambda: text([]), "no usable rows under the header"),
        (lambda: ",".join(HEADER[:5]).encode(), "no usable rows"),
        (lambda: text().encode().replace(b"Done", b"D\xe9ne", 1), "damaged character on line 2"),
        (lambda: text(changed(DATE, lambda row: "soon")), "too few.*cannot be read: lines 2, 3"),
        (lambda: text().replace(",Done", ',"Done', 1), "line 2: a quote is opened"),
        (lambda: text(ROWS + changed(DATE, lambda r: f"{day(r):%m-%d-%Y}")), "dates are mixed"),
        (
            lambda: text([[*row, row[0]] for row in ROWS], [*HEADER, HEADER[0]]),
            "could each be the patient",
        ),
        (packed_zeros, "unpacks to 50 MB"),
        (lambda: workbook()[:3000], "cannot be read as an .xlsx"),
        (lambda: b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(fitted, content, message):
    with pytest.raises(ModelError, match=f"log: .*{message}"):
        fitted(content())


def test_the_command_refuses_a_huge_file_and_never_overwrites_its_log(tmp_path, capsys):
    log = tmp_path / "log.csv"
    with open(log, "wb") as file:
        file.truncate(10**9)
    assert main(["fit", str(log)]) == main(["fit", str(log), "--out", str(log)]) == 2
    errors = capsys.readouterr().err
    assert "limit of 500 MB" in errors and "would be overwritten" in errors


@pytest.mark.parametrize(
    ("code_page", "names"),
    [
        ("cp1250", ["Pielęgniarka"]),
        ("cp1250", ["Położna", "dr Wiśniewski", "Łukasz Dąbrowski"]),
        ("cp1250", ["Lékař", "Sestra Dvořáková"]),
        ("cp1254", ["Hemşire"]),
        ("cp1254", ["Dr. Yılmaz", "Dr. Doğan", "Göğüs cerrahı", "İç hastalıkları"]),
        ("gbk", ["医生", "护士"]),
        ("cp950", ["醫生", "護士"]),
        ("cp932", ["医師", "看護師"]),
        ("cp932", ["リハビリ", "外科"]),
        ("cp949", ["의사", "간호사", "물리치료사"]),
        ("cp1251", ["Врач", "Медсестра"]),
        ("cp1252", ["Hélène", "Muñoz", "Müller", "Sørensen", "dr. O’Brien"]),
    ],
)
def test_names_keep_their_letters_in_any_code_page(fitted, code_page, names):
    rows = changed(STAFF, lambda row: names[int(row[PATIENT]) % len(names)])
    result = fitted(text(rows).encode(code_page))
    assert set(result.stations) == set(names) and code_page in " ".join(result.warnings)


def test_a_code_page_that_cannot_be_told_is_asked_for(fitted):
    with pytest.raises(ModelError, match=r"cp949 \('의사'\) or gbk.*--encoding"):
        fitted(text(changed(STAFF, lambda _: "의사")).encode("cp949"))


def stays(hours):
    """Rows of one ward, whose stays take each of `hours` equally often."""
    rows = changed(STAFF, lambda _: "Ward")[: 300 * len(hours)]
    return [
        [*row[:LENGTH], hours[n % len(hours)], *row[LENGTH + 1 : STATUS], "Done"]
        for n, row in enumerate(rows)
    ]


@pytest.mark.parametrize("hours", [[5, 27, 47.5], [24, 30], [3, 50, 1500]])
@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm", "[$-F400]h:mm:ss AM/PM"])
@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_an_excel_length_keeps_its_days(fitted, hours, number_format, epoch):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch
    for row in [HEADER, *stays([length / 24 for length in hours])]:
        book.active.append(row)
    for cell in book.active["C"]:
        cell.number_format = number_format
    book.save(file)
    ward = fitted(file.getvalue()).stations["Ward"]
    assert ward.mean_length == pytest.approx(sum(hours) / len(hours), rel=0.01)


@pytest.mark.parametrize(
    ("lengths", "mean"),
    [
        (["05:00:00", "1900-01-01 03:00:00", "1900-01-02 01:00:00"], 27),
        (["1899-12-30 05:00:00", "1899-12-31 03:00:00", "1900-01-01 01:00:00"], 27),
        (["1900-01-01 05:00:00", "1900-01-01 03:00:00"], 4),
    ],
    ids=["Excel", "Access", "pandas"],
)
def test_lengths_written_as_dates_count_from_their_programs_day_zero(fitted, lengths, mean):
    ward = fitted(text(stays(lengths))).stations["Ward"]
    assert ward.mean_length == pytest.approx(mean, rel=0.01)


def test_lengths_with_an_unclear_day_zero_are_refused(fitted):
    with pytest.raises(ModelError, match="may be day 0 or day 1"):
        fitted(text(stays(["1900-01-01 05:00:00", "1900-01-02 03:00:00"])))
