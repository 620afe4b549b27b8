"""Hypothesis strategies for whole hospitals. Round fixed times make ties common."""

from hypothesis import strategies as st

import toolkit
from toolkit import Delay, Hospital, Visit

round_times = st.sampled_from([0, 0.25, 0.5, 1, 1, 2, 0.1, "20 min"])
times = round_times | st.sampled_from(
    [
        toolkit.Exponential(1),
        toolkit.Gamma(0.7, scv=0.4),
        toolkit.Lognormal("45 min", sd="1 h"),
        toolkit.Hyperexponential(0.5, scv=3),
        toolkit.Normal(0.5, 0.5),
        toolkit.Uniform(0, 1),
        toolkit.Triangular(0.1, 0.2, 1),
        toolkit.Empirical([0.25, 0.5, 1]),
    ]
)
arrivals = st.sampled_from(
    [
        {"rate": 0.4},
        {"rate": 1},
        {"gaps": 1},
        {"gaps": 2},
        {"gaps": toolkit.Empirical([0, 1, 3])},
        {"rate": {"period": 8, "from": [0, 2, 5], "values": [0, 2, 0.5]}},
        {"rate": 0.5, "backlog": 6},
        {"gaps": 1.5, "priority": -1},
        {"rate": 0.7, "priority": 2},
        {"backlog": 12, "priority": 1},
    ]
)
lasting_arrivals = arrivals.filter(lambda options: options.keys() & {"rate", "gaps"})
staff = st.integers(1, 3) | st.sampled_from(
    [
        {"period": 4, "from": [0, 1, 3], "values": [0, 2, 1]},
        {"period": 6, "from": [2, 4], "values": [3, 0]},
    ]
)


@st.composite
def _steps(draw, stations):
    count = draw(st.integers(1, 4))
    steps = []
    for index in range(count):
        labels = {
            "id": f"s{index}",
            "phase": "first" if index == 0 or draw(st.booleans()) else None,
        }
        if draw(st.booleans()):
            shares = {f"s{draw(st.integers(0, count - 1))}": 0.3}
            labels["next"] = shares | ({f"s{index + 1}": 0.5} if index + 1 < count else {})
        if draw(st.integers(0, 4)):
            steps.append(
                Visit(
                    draw(st.sampled_from(stations)),
                    draw(times),
                    patience=draw(st.none() | times),
                    **labels,
                )
            )
        else:
            steps.append(Delay(draw(times), **labels))
    return steps


@st.composite
def hospitals(draw, arrivals=arrivals):
    hospital = Hospital()
    stations = [f"station {n}" for n in range(draw(st.integers(1, 3)))]
    for name in stations:
        speed, servers = draw(st.sampled_from([1, 2, 1.7])), draw(staff)
        room = draw(st.sampled_from([{}, {}, {"waiting_room": 0}, {"waiting_room": 2}]))
        hospital.add_station(name, speed=speed, servers=servers, **room)
    for index in range(draw(st.integers(1, 3))):
        hospital.add_pathway(f"path {index}", steps=draw(_steps(stations)), **draw(arrivals))
    hospital.add_norm("waits", within=1, max_breach=0.1)
    hospital.add_norm("span", phases=["first"], within=2, max_breach=0.1, measure="elapsed")
    return hospital
