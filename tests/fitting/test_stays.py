"""Wards, day units and emergency departments, from their exports."""

import gzip
import shlex

import exports
import numpy as np
import pandas as pd
import pytest
from exports import MONDAY, lognormal, poisson, table

import toolkit
from caretwin_models import stroke_unit, treatment_centre
from toolkit import Empirical, Exponential, Gamma, Lognormal, ModelError, Optimiser, Simulation, fit
from toolkit.cli import main
from toolkit.files.model_writer import toml_text
from toolkit.fitting.stays import arrivals

UNITS = ["day_unit", "booked_unit", "sessions", "ward", "emergency_department", "ambulances"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def only(things):
    (thing,) = things.values()
    return thing


@pytest.mark.parametrize("name", UNITS)
@pytest.mark.long
def test_the_plan_has_the_beds_that_a_replay_of_the_log_needs(name, rng):
    start, length = getattr(exports, name)(rng)
    fitted = fit(table(start, length))
    assert not fitted.warnings
    fitted.hospital.add_norm("soon", within="15 min", max_breach=0.05)
    plan, needed = (
        Optimiser(fitted.hospital, effort=0.05).run(),
        exports.beds_needed(start, length, 0.25, 0.05),
    )
    assert plan.certified and abs(only(plan.stations).servers - needed) <= max(0.07 * needed, 1)


@pytest.mark.parametrize("rule", ["came", "left", "were present", "both came and left", "still in"])
@pytest.mark.parametrize("is_stated", [False, True])
def test_every_way_to_cut_an_export_gives_the_load(rule, is_stated, rng):
    start = poisson(rng, [2], 40) - 168 * 30
    length = rng.gamma(2, 120, len(start))
    end, closes = start + length, 168 * 8
    came, left = ((t >= 0) & (t < closes) for t in (start, end))
    chosen = {
        "left": left,
        "were present": (end >= 0) & (start < closes),
        "both came and left": came & left,
    }
    log = table(start, length).assign(
        Discharged=lambda t: t.Discharged.mask((end > closes) & (rule == "still in"))
    )
    fitted = fit(
        log[chosen.get(rule, came)], period=("2025-01-06", "2025-03-02") if is_stated else None
    )
    assert only(fitted.stations).model_load == pytest.approx(480, rel=0.07)  # three standard errors
    assert f"who {rule.replace('still in', 'came')} from 2025-01-06 to 2025-03-02" in " ".join(
        fitted.assumptions
    )
    assert not fitted.left_out and not only(fitted.stations).check.differences


def test_a_discharge_that_was_never_entered_is_no_stay_of_months(rng):
    start, length = exports.emergency_department(rng)
    log = table(start, length)
    log.loc[100, "Discharged"] = pd.NaT
    fitted = fit(log)
    assert only(fitted.left_out).lines == [102]
    assert only(fitted.stations).mean_length == pytest.approx(length.mean(), rel=0.002)


@pytest.mark.parametrize("model", [stroke_unit, treatment_centre])
def test_round_trip(model):
    hospital = model()
    if model is treatment_centre:  # which as given has no long run
        for name in ("treatment", "stabilisation"):
            hospital.graph.nodes[name]["servers"] = 3
    run = Simulation(hospital).run("30 years" if model is stroke_unit else "26 weeks", records=True)
    again = Simulation(fit(toolkit.event_log(run)).hospital).run(
        run.horizon * 24 ** (model is stroke_unit)
    )
    for name, station in run.stations.items():
        ours, theirs = again.stations[name].occupancy, station.occupancy
        assert ours.mean.mean == pytest.approx(theirs.mean.mean, rel=0.05)
        assert ours.percentiles["95"] == theirs.percentiles["95"]


def test_without_its_cycle_the_fit_warns_also_in_the_file_and_the_report(
    rng, monkeypatch, tmp_path
):
    def flat(counts, exposure, *_):
        return np.full(168, counts.sum() / exposure.sum())

    monkeypatch.setattr(arrivals, "hourly_rates", flat)
    monkeypatch.chdir(tmp_path)
    start = poisson(rng, exports.ED_HOURS, 8)
    table(start, rng.exponential(2, len(start)), ward="<b>$x^$").to_csv("log.csv")
    assert main(shlex.split("fit log.csv --out m.toml --out m.xlsx --report m.html")) == 0
    for name in ("m.toml", "m.html"):
        assert "does not reproduce the log" in (tmp_path / name).read_text()
    assert "<b>" not in (tmp_path / "m.html").read_text()


def test_chance_is_seldom_taken_for_a_pattern():
    simple = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        start = poisson(rng, [0.3], 26)
        fitted = fit(table(start, rng.exponential(30, len(start))))
        pathway, *others = fitted.hospital.pathways.values()
        others = others or fitted.hospital.daily_variation
        simple += isinstance(pathway.rate, float) and not (
            others or pathway.batch or fitted.warnings
        )
        assert others or pathway.uncertainty == pytest.approx(len(start) ** -0.5, rel=0.03)
    assert simple >= 18


@pytest.mark.parametrize(
    "draw, family",
    [
        (lambda rng, n: rng.exponential(50, n), Exponential),
        (lambda rng, n: rng.gamma(3, 20, n), Gamma),
        (lambda rng, n: lognormal(rng, 50, 2, n), Lognormal),
        (lambda rng, n: rng.choice([3, 90], n) * rng.uniform(0.8, 1.2, n), Empirical),
    ],
)
def test_lengths_get_their_family_or_groups_that_show_nobody(draw, family, rng):
    start = poisson(rng, [0.3], 52)
    length = draw(rng, len(start))
    fitted = fit(table(start, length))
    time = only(fitted.hospital.pathways).steps[0].time
    assert type(time) is family
    assert only(fitted.stations).model_load == pytest.approx(length.sum() / 52 / 168, rel=0.01)
    assert family is not Empirical or min(time.weights) * len(start) > 4.99


@pytest.mark.parametrize(
    "factor, words",
    [(lambda x: 0.7 + 0.6 * x, "trend"), (lambda x: 1 + 0.3 * np.cos(2 * np.pi * x), "season")],
)
def test_under_a_year_a_trend_or_a_season_is_named_with_its_size(factor, words, rng):
    start = poisson(rng, factor(np.linspace(0, 1, 168 * 46)), 46)
    warning = fit(table(start, rng.exponential(5, len(start)))).warnings[0]
    low, high = (int(word.rstrip("%")) for word in warning.split() if word.endswith("%"))
    assert words in warning and (low, high) == pytest.approx(
        (80, 120) if words == "trend" else (71, 126), abs=7
    )


def transfers(rng):
    """As MIMIC lays them out: a fifth go on from the ward to intensive care."""
    start = poisson(rng, [0.4], 40)
    first, second = rng.gamma(2, 20, len(start)), rng.gamma(2, 30, len(start))
    moves = rng.random(len(start)) < 0.2
    titles = ("intime", "outtime")
    parts = [
        table(start, first, titles, careunit="Medicine", eventtype="admit"),
        table(start + first, second, titles, careunit="ICU", eventtype="transfer")[moves],
        table(start + first + moves * second, np.nan, titles, careunit="", eventtype="discharge"),
    ]
    return pd.concat(parts).rename(columns={"patient": "subject_id"})


def test_transfers_become_pathways_and_discharge_rows_are_counted(rng):
    log = transfers(rng)
    fitted = fit(log)
    ward, icu = only(fitted.hospital.pathways).steps
    assert (ward.station, icu.station) == ("Medicine", "ICU")
    assert only(ward.next) == pytest.approx(0.2, abs=0.025) and not fitted.warnings
    assert only(fitted.left_out).rows == (log.eventtype == "discharge").sum()


@pytest.mark.parametrize("years, words", [(0, "same amount"), (90, "no rate can be known")])
def test_shifted_dates(years, words, rng):
    log = transfers(rng)
    shift = (200 + log.subject_id % (years + 1)).to_numpy() * np.timedelta64(364, "D")
    for key in ("intime", "outtime"):
        log[key] = (log[key].to_numpy().astype("datetime64[m]") + shift).astype(str)
    fitted = fit(log)
    assert words in fitted.warnings[0]
    assert fitted.stations["ICU"].mean_length == pytest.approx(60, rel=0.1)


def in_two_columns(log):
    parts = {
        f"{name}{kind}": log[key].dt.strftime(form)
        for name, key in (("Admission", "Admitted"), ("Discharge", "Discharged"))
        for kind, form in (("Date", "%d/%m/%Y"), ("Time", "%H:%M"))
    }
    return log.drop(columns=["Admitted", "Discharged"]).assign(**parts)


def renamed(start, end):
    return lambda log: log.rename(columns={"Admitted": start, "Discharged": end})


def whole_days(log):
    return (pd.to_datetime(log.Discharged) - pd.to_datetime(log.Admitted)).dt.ceil("D").dt.days


SAME = {
    "camel case": renamed("InRoomTS", "OutRoomTS"),
    "Dutch": renamed("Opnamedatum", "Ontslagdatum"),
    "unknown titles": lambda log: renamed("von", "bis")(log).assign(born="1950-03-17"),
    "pm4py": renamed("start_timestamp", "time:timestamp"),
    "a flag": lambda log: renamed("Arrival", "Departure")(log).assign(Admitted="Y"),
    "dates and times apart": in_two_columns,
    "no patient": lambda log: log.drop(columns="patient"),
    "a doctor and a length": lambda log: log.assign(doctor="A", LOS=whole_days(log)),
    "a zone": lambda log: log.assign(**{k: log[k].astype(str) + "+05:00" for k in log if "d" in k}),
    "shuffled, with a row twice": lambda log: pd.concat([log, log.head(1)]).sample(
        frac=1, random_state=0
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_exports_as_systems_write_them_give_one_model(variant, rng, tmp_path):
    start = poisson(rng, np.array(exports.ED_HOURS) / 5, 4)
    log = table(
        start, 0.1 + rng.gamma(2, 3, len(start)), PatType=rng.choice(["ART", "CAT"], len(start))
    )
    (tmp_path / "log.csv.gz").write_bytes(
        gzip.compress(SAME[variant](log).to_csv(index=False).encode())
    )
    hospital = fit(tmp_path / "log.csv.gz").hospital
    assert toml_text(hospital) == toml_text(fit(log).hospital)
    assert {pathway.group for pathway in hospital.pathways.values()} == {"ART", "CAT"}


def test_a_day_is_24_hours_for_stays_and_the_kind_can_be_given():
    log = pd.DataFrame({"date": pd.bdate_range(MONDAY, periods=40).repeat(2), "length (days)": 3})
    log = log.assign(patient=range(80), station="ward")
    ward = only(fit(log).stations)
    assert (ward.mean_length, ward.model_load) == pytest.approx((72, 30 / 7))
    assert only(fit(log, kind="appointments").stations).mean_length == 24


HINTS = {
    "patient,staff,StartTime,length,Session\n1,dr,8:30:00,600,1\n2,dr,8:45:00,700,2": (
        "'StartTime' holds times of day such as '8:30:00'",
        "--column date=Session --time-unit day",
        "give --length-unit second",
    ),
    "PatientId,AppointmentDay\n1,2016-04-29\n2,2016-05-02": (
        "--length",
        "--length 15",
        "15 minutes",
    ),
    "a,b,c\n2025-01-06 09:00,2025-01-06 09:10,2025-01-07 11:00\n2025-01-08 09:00,2025-01-08 09:10,2025-01-09 11:00": (  # noqa: E501
        '--column "start=a" --column "end=b"',
        "--column start=a --column end=c",
        "26.0 hours",
    ),
    "Admitted,LOS\n2025-01-06 09:00,3\n2025-01-09 09:00,5": (
        "--length-unit day",
        "--length-unit day",
        "4.00 days",
    ),
    "Admitted,Discharged\n2025-01-06 09:00,2025-01-08 09:00": (
        "--period FROM TO",
        "--period 2025-01-06 2025-01-12",
        "0.286",
    ),
}


@pytest.mark.parametrize("text", HINTS, ids=range(len(HINTS)))
def test_a_hint_works_when_it_is_followed(text, tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text(text)
    complaint, options, outcome = HINTS[text]
    assert main(["fit", str(log)]) == 2 and complaint in capsys.readouterr().err
    assert main(["fit", str(log), *options.split()]) == 0
    assert outcome in " ".join("".join(capsys.readouterr()).split())


@pytest.mark.parametrize(
    "content, message",
    [
        (b'<?xml version="1.0"?>\n<log xes.version="1.0">', "XES"),
        (gzip.compress(b"<log>", mtime=0), "XES"),
        (b"PAR1", "Parquet"),
        (gzip.compress(b"a,b\n" * 1000, mtime=0)[:-12], "damaged or cut short"),
        (b"In,Out\n2025-01-06,soon\n2025-01-07,later\n2025-01-07,2025-01-08", "'Out' has 'soon'"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        fit(tmp_path / "log")


def test_an_activity_that_is_only_completed_is_an_instant():
    moments = ["09:00", "09:20", "10:00"]
    rows = [
        (day, *event, f"2025-01-0{day} {moment}")
        for day in (6, 7)
        for event, moment in zip(
            [("scan", "start"), ("scan", "complete"), ("letter", "complete")], moments, strict=True
        )
    ]
    fitted = fit(pd.DataFrame(rows, columns=["patient", "activity", "lifecycle", "timestamp"]))
    assert list(fitted.stations) == ["scan"] and only(fitted.left_out).lines == [4, 7]
