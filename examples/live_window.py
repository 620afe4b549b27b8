"""A live run in salabim's own window, with its queues and monitors. It needs a display."""

import salabim as sim

from toolkit import Exponential, Hospital, Simulation, Visit

hospital = Hospital("Walk-in clinic", time_unit="minute")
hospital.add_station("triage")
hospital.add_station("doctor", servers=2)
steps = [Visit("triage", Exponential(5)), Visit("doctor", Exponential(10))]
hospital.add_pathway("walk-in", steps, rate=1 / 6)

if __name__ == "__main__":
    live = Simulation(hospital).start()
    for station, y in zip(live.stations.values(), (560, 260), strict=True):
        sim.AnimateQueue(station.queue, x=880, y=y, direction="w", max_length=16, title="")
        sim.AnimateText(
            lambda _, s=station: f"{s.name()}: {s.busy} of {s.servers} busy", 720, y + 35
        )
        sim.AnimateMonitor(
            station.queue.length, x=60, y=y - 170, width=900, height=100, horizontal_scale=1.5
        )
    live.env.animation_parameters(animate=True, speed=60, modelname=hospital.name)
    live.env.run(till=live.env.hours(10))
    live.env.animate(False)
    print(live.result())
