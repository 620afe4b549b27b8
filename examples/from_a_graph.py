"""Start from a networkx graph, and set the twin's waits beside the simulated ones."""

import networkx as nx

from toolkit import Exponential, Hospital, Simulation, Twin

graph = nx.DiGraph(name="Fracture clinic")
graph.add_node("reception", time="4 min", rate=10)
graph.add_node("x-ray", time=Exponential("8 min"))
graph.add_node("doctor", time=Exponential("12 min"), servers=3)
graph.add_edge("reception", "x-ray", probability=0.4)
graph.add_edge("reception", "doctor", probability=0.6)
graph.add_edge("x-ray", "doctor", probability=1)
graph.add_edge("doctor", "x-ray", probability=0.15)

hospital = Hospital.from_graph(graph)

if __name__ == "__main__":
    twin = Twin(hospital).analyse().to_frame()
    simulated = Simulation(hospital).run().to_frame()
    columns = ["mean_wait", "mean_wait_low", "mean_wait_high"]
    print(simulated[columns].assign(twin=twin["mean_wait"]))
