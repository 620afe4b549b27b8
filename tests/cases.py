"""Hospitals with known answers."""

import networkx as nx
from exact import erlang_c as erlang_c
from exact import mmc_breach as mmc_breach

from toolkit import Exponential, Hospital, Visit


def queue(rate, time, *, within=None, max_breach=0.05, measure="wait", **station):
    """One station, "desk", with one pathway, "all", and perhaps one norm, "norm"."""
    hospital = Hospital("One queue")
    hospital.add_station("desk", **station)
    hospital.add_pathway("all", rate=rate, steps=[Visit("desk", time)])
    if within:
        hospital.add_norm("norm", within=within, max_breach=max_breach, measure=measure)
    return hospital


def holds(estimate, exact):
    return estimate.low <= exact <= estimate.high


def _from_edges(nodes, edges):
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes.items())
    graph.add_weighted_edges_from(edges, weight="probability")
    return Hospital.from_graph(graph)


def jackson():
    """Bolch et al., example 7.4, as quoted in the Octave queueing package."""
    nodes = {n: {"time": Exponential(m)} for n, m in enumerate([0.04, 0.03, 0.06, 0.05], 1)}
    nodes[4]["rate"] = 4
    return _from_edges(nodes, [(4, 1, 1), (1, 2, 0.5), (1, 3, 0.5), (2, 1, 1), (3, 1, 0.6)])


JACKSON_UTILISATION = [0.8, 0.3, 0.6, 0.2]
JACKSON_TIME_PER_VISIT = [0.2, 0.03 / 0.7, 0.15, 0.0625]


def five_stations():
    """Dai, Nguyen and Reiman (1994), as quoted in Qnet."""
    others = range(2, 6)
    nodes = {1: {"time": 0.4, "rate": 1}, **{n: {"time": 1.2} for n in others}}
    return _from_edges(nodes, [(1, n, 0.25) for n in others] + [(n, 1, 0.5) for n in others])


def cafe():
    """The network of Ciw's tutorial."""
    nodes = {
        "cold": {"time": Exponential(1), "rate": 0.3},
        "hot": {"time": Exponential(2.5), "rate": 0.2, "servers": 2},
        "till": {"time": Exponential(2), "rate": 0, "servers": 2},
    }
    return _from_edges(nodes, [("cold", "hot", 0.3), ("cold", "till", 0.7), ("hot", "till", 1)])


CAFE_WAITS = [0.4286, 0.3782, 0.6667]


def call_centre(**station):
    """pyworkforce's staffing case: 14 servers answer 88.8% in time, and 13 answer 79.5%."""
    hospital = Hospital("Call centre", time_unit="minute")
    hospital.add_station("desk", plan="servers", **station)
    hospital.add_pathway("all", rate=100 / 30, steps=[Visit("desk", Exponential(3))])
    hospital.add_norm("norm", within=0.33, max_breach=0.2)
    return hospital
