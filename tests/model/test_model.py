import math

import networkx as nx
import numpy as np
import pytest
from cases import queue
from scipy import stats

import toolkit
from toolkit import Delay, Exponential, Hospital, ModelError, Simulation, Twin, Visit
from toolkit.model.distributions import resolve, scaled
from toolkit.model.units import Units

HOURS = Units("hour", 8, 40)


@pytest.mark.parametrize(
    ("text", "hours"),
    [("15 min", 0.25), ("90s", 0.025), ("2 Days", 16), (" 3 weeks ", 120), ("1.5", 1.5), (2, 2)],
)
def test_times_follow_the_working_clock(text, hours):
    assert HOURS.time(text, "here") == pytest.approx(hours)


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (Exponential("30 min"), stats.expon(scale=0.5)),
        (toolkit.Gamma(2, scv=0.25), stats.gamma(4, scale=0.5)),
        (toolkit.Lognormal(math.exp(0.125), scv=math.expm1(0.25)), stats.lognorm(0.5)),
        (toolkit.Normal(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (toolkit.Uniform(1, 4), stats.uniform(1, 3)),
        (toolkit.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
        (stats.weibull_min(1.5), stats.weibull_min(1.5)),
    ],
)
def test_moments_and_draws_match_scipy(ours, scipys):
    law = resolve(ours, HOURS, "here")
    assert [law.mean, law.second, law.third] == pytest.approx([scipys.moment(n) for n in (1, 2, 3)])
    assert stats.kstest(law.draw(np.random.default_rng(0), 20_000), scipys.cdf).pvalue > 0.001
    longer = resolve(scaled(ours, 3, HOURS), HOURS, "here")
    assert (longer.mean, longer.scv) == pytest.approx((3 * law.mean, law.scv))


@pytest.mark.parametrize(
    ("time", "mean", "scv"),
    [(toolkit.Hyperexponential(2, scv=4), 2, 4), (toolkit.Empirical([1, "3 h"]), 2, 0.25)],
)
def test_draws_have_the_stated_mean_and_variability(time, mean, scv):
    law = resolve(time, HOURS, "here")
    draws = law.draw(np.random.default_rng(0), 2_000_000)
    assert (law.mean, law.scv) == pytest.approx((mean, scv))
    assert (draws.mean(), draws.var() / mean**2) == pytest.approx((mean, scv), rel=0.02)
    assert (draws**3).mean() == pytest.approx(law.third, rel=0.05)


def _visit(**options):
    return {"rate": 1, "steps": [Visit("desk", options.pop("time", 1), **options)]}


@pytest.mark.parametrize(
    ("pathway", "message"),
    [
        ({"rate": 1, "steps": [Visit("dsek", 1)]}, "step 1: unknown station 'dsek'.*'desk'"),
        (_visit(time="3 fortnights"), "step 1: time: unknown unit 'fortnights'"),
        (_visit(time="1,5 h"), "decimals with a point"),
        (_visit(time=-1), "step 1: time must be 0 or more"),
        (_visit(time=math.nan), "step 1: time must be a finite"),
        (_visit(time=Exponential(math.inf)), "time: mean must be a finite"),
        (_visit(time=toolkit.Gamma(1)), "either sd or scv"),
        (_visit(time=toolkit.Uniform(2, 1)), "low <= high"),
        (_visit(time=toolkit.Hyperexponential(1, scv=0.5)), "scv of 1 or more"),
        (_visit(time=stats.norm(5, 1)), "negative times"),
        (_visit(time=stats.pareto(1.5)), "finite mean and variance"),
        (_visit(time=stats.invweibull(1.5)), "finite mean and variance"),
        (_visit(time=stats.invweibull(0.9)), "finite mean and variance"),
        (_visit(id="a", next={"a": 1}), "step 1 is in a loop with no way out"),
        (_visit(id="a", next={"a": 0.99999}), "100,000 steps on average"),
        (_visit(id="a", next={"b": 0.5}), "unknown id 'b'"),
        (_visit(id="a", next={"a": 1.2}), "share for 'a' must be at most 1"),
        ({"rate": 1, "steps": [Delay(1, id="a", next={"a": 0.6, "b": 0.6}), Delay(1, id="b")]},
         "add up to 1.2"),
        ({"rate": 1, "steps": [Delay(1, next={}), Delay(1)]}, "step 2: no step leads to it"),
        ({"gaps": 0, "steps": [Delay(1)]}, "gaps must be above 0"),
        ({"rate": True, "steps": [Delay(1)]}, "rate must be a number"),
        ({"steps": [Delay(1)]}, "either rate or gaps"),
        ({"rat": 1, "steps": [Delay(1)]}, "unknown key 'rat'; did you mean 'rate'"),
        ({"rate": 1, "steps": [Delay(1)] * 2001}, "2,001 steps; the limit is 2,000"),
    ],
)  # fmt: skip
def test_a_bad_pathway_is_named_and_leaves_no_trace(pathway, message):
    hospital = queue(0.5, 1)
    with pytest.raises(ModelError, match=f"pathway 'new'.*{message}"):
        hospital.add_pathway("new", **pathway)
    assert list(hospital.pathways) == ["all"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": 0}, "speed must be above 0"),
        ({"servers": 1.5}, "servers must be a whole number"),
        ({"servers": 10**9}, "servers must be a whole number from 1 to 10,000"),
        ({"plan": "staff"}, "unknown plan"),
        ({"min": 3, "max": 2}, "min .3. is above max"),
        ({"max_utilisation": 95}, "below 1"),
        ({"max_utilization": 0.9}, "did you mean 'max_utilisation'"),
        ({"component": dict}, "subclass of toolkit.Station"),
    ],
)
def test_a_bad_station_is_named(options, message):
    with pytest.raises(ModelError, match=f"station 'ward'.*{message}"):
        Hospital().add_station("ward", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phases": ["intake"]}, "unknown phase 'intake'"),
        ({"patients": ["al"]}, "did you mean 'all'"),
        ({"max_breach": math.nan}, "finite"),
        ({"max_breach": 5}, "5% is 0.05"),
        ({"within": math.nan}, "finite"),
        ({"measure": "time"}, "unknown measure"),
    ],
)
def test_a_bad_norm_is_named(options, message):
    with pytest.raises(ModelError, match=f"norm 'n'.*{message}"):
        queue(0.5, 1).add_norm("n", **{"within": 1, "max_breach": 0.05, **options})


@pytest.mark.parametrize("shares", [[0.33, 0.56, 0.11], [1, 0, 0]])
def test_shares_that_add_up_to_one_are_accepted(shares):
    hospital = queue(0.1, 1)
    ways = dict(zip("abc", shares, strict=True))
    steps = [Delay(0, next=ways), *(Delay(2, id=way, next={}) for way in ways)]
    hospital.add_pathway("split", rate=1, steps=steps)
    assert Twin(hospital).analyse().pathways["split"].mean_time == pytest.approx(2)


def test_a_change_to_the_graph_shows_in_twin_and_both_engines():
    hospital = queue(0.5, 1)
    readers = Twin(hospital), Simulation(hospital), Simulation(hospital, engine="salabim")
    hospital.graph.nodes["desk"]["speed"] = 4
    assert readers[0].analyse().stations["desk"].utilisation == 0.125
    for simulation in readers[1:]:
        records = simulation.run(50, warmup=0, records=True).records
        assert (records.ended - records.started).to_numpy() == pytest.approx(0.25)


def test_an_edit_that_would_do_nothing_is_refused():
    hospital = queue(0.5, 1)
    hospital.graph.nodes["desk"]["sped"] = 2
    with pytest.raises(ModelError, match="did you mean 'speed'"):
        Twin(hospital).analyse()
    del hospital.graph.nodes["desk"]["sped"]
    hospital.graph.add_edge("desk", "desk", probability=0.2)
    with pytest.raises(ModelError, match="edges follow from the pathways"):
        Twin(hospital).analyse()


def test_edges_follow_the_pathways_through_delays():
    hospital = queue(0.1, 1)
    hospital.add_station("lab")
    hospital.add_pathway("test", rate=0.1, steps=[Visit("desk", 1), Delay(5), Visit("lab", 1)])
    assert list(hospital.graph.edges) == [("desk", "lab")]
    assert list(hospital.pathway_graph("test").edges) == [(0, 1), (1, 2)]
    hospital.pathways["test"].steps.reverse()
    Twin(hospital).analyse()
    assert list(hospital.graph.edges) == [("lab", "desk")]


def test_from_graph_names_what_is_missing():
    graph = nx.DiGraph([("a", "b")])
    graph.nodes["a"].update(time=1, rate=0.1)
    with pytest.raises(ModelError, match="edge from 'a' to 'b' has no probability"):
        Hospital.from_graph(graph)
    graph.edges["a", "b"]["probability"] = 0.5
    with pytest.raises(ModelError, match="node 'b' has no service time"):
        Hospital.from_graph(graph)
    with pytest.raises(ModelError, match="2,001 nodes; the limit"):
        Hospital.from_graph(nx.empty_graph(2001, nx.DiGraph))


def test_edges_have_the_flows_of_the_traffic_equations():
    hospital = Hospital()
    for name in "abc":
        hospital.add_station(name, speed=9)
    steps = [
        Visit("a", 1, id="a", next={"rest": 0.5}),
        Delay(1, id="rest"),
        Visit("b", 1, next={"a": 0.4}),
    ]
    hospital.add_pathway("loop", steps, rate=2)
    hospital.add_pathway("straight", [Visit("a", 1), Delay(1), Visit("c", 1)], rate=1)
    # The loop visits a 2 / (1 - 0.5 x 0.4) = 2.5 times an hour.
    assert hospital.graph.edges["a", "b"] == pytest.approx(
        {"flow": 1.25, "probability": 1.25 / 3.5}
    )
    assert hospital.graph.edges["b", "a"] == pytest.approx({"flow": 0.5, "probability": 0.4})
    hospital.pathways["straight"].rate = 2.5
    Twin(hospital).analyse()
    assert hospital.copy().graph.edges["a", "c"] == pytest.approx({"flow": 2.5, "probability": 0.5})
    hospital.graph.edges["a", "c"]["flow"] = 3
    with pytest.raises(ModelError, match="from 'a' to 'c' was edited"):
        Twin(hospital).analyse()
