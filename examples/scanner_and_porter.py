"""A scanner that breaks down, and one porter for two stations, in ordinary salabim."""

import salabim as sim

from toolkit import Exponential, Gamma, Hospital, Optimiser, Station, Visit


class Imaging(Station):
    """Patients are wheeled in by the porter. Each run has its own, kept on its environment."""

    def setup(self):
        if not hasattr(self.env, "porter"):
            self.env.porter = sim.Resource("porter", monitor=False)

    def on_arrival(self, patient):
        yield patient.request(self.env.porter)
        yield patient.hold(sim.Uniform(4, 8, "minutes"))
        patient.release(self.env.porter)


class Scanner(Imaging):
    """Fails about once in 40 hours, for an hour. A scan under way goes on afterwards."""

    def process(self):
        while True:
            yield self.hold(sim.Exponential(40, "hours"))
            speed, self.speed = self.speed, 0
            yield self.hold(self.env.hours(1))
            self.speed = speed


hospital = Hospital("Imaging")
hospital.add_station("scanner", plan="servers", cost=5, component=Scanner)
hospital.add_station("x-ray", plan="servers", component=Imaging)
hospital.add_pathway("scan", rate=2, steps=[Visit("scanner", Gamma("30 min", scv=0.3))])
hospital.add_pathway("x-ray", rate=4, steps=[Visit("x-ray", Exponential("12 min"))])
hospital.add_norm("back in time", within="90 min", max_breach=0.1, measure="elapsed")

if __name__ == "__main__":
    print(Optimiser(hospital, effort=0.05).run())
