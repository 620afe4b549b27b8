"""Patients with an age and an acuity, the shorter of two queues, and two tests at the same time."""

from toolkit import (
    Animation,
    Exponential,
    Hospital,
    Lognormal,
    Optimiser,
    Parallel,
    Pathway,
    Patient,
    Visit,
)


class Casualty(Patient):
    def on_arrival(self):
        self.age = self.rng.uniform(18, 95)
        self.acuity = self.rng.choice(["urgent", "standard", "minor"], p=[0.2, 0.5, 0.3])
        self.rank = 0 if self.acuity == "urgent" or self.age > 85 else 1

    def on_departure(self):
        # A minute of waiting weighs three times as much for the urgent.
        self.record("weighted wait", self.waited * (3 if self.acuity == "urgent" else 1))


class Streaming(Pathway):
    def next_step(self, patient, planned):
        if patient.step == "triage":
            return min(["east", "west"], key=self.crowd)
        if planned == "tests" and patient.acuity == "minor" and patient.age < 75:
            return None
        return planned

    def crowd(self, side):
        station = self.stations[side]
        return (len(station.queue) + station.busy) / station.servers


def consultation(patient):
    return Lognormal(15 + patient.age / 5, sd=12)


hospital = Hospital("Emergency department", time_unit="minute")
hospital.add_station("triage", unit="nurses", cost=2)
hospital.add_station("east", unit="doctors", cost=4)
hospital.add_station("west", unit="doctors", cost=4)
hospital.add_station("laboratory", unit="analysers", cost=1)
hospital.add_station("X-ray", unit="rooms", cost=3)
tests = Parallel(Visit("laboratory", Exponential(30)), Visit("X-ray", Exponential(12)), id="tests")
steps = [
    Visit("triage", Exponential(6), id="triage"),
    Visit("east", consultation, id="east", next={"tests": 1}),
    Visit("west", consultation, id="west", next={"tests": 1}),
    tests,
]
hospital.add_pathway("all", steps, rate="7 per hour", patient=Casualty, component=Streaming)
hospital.add_norm("little harm", measure="weighted wait", within=120, max_breach=0.1)

if __name__ == "__main__":
    plan = Optimiser(hospital, effort=0.1).run()
    print(plan)
    print(Animation(plan.hospital, colour_by="acuity").save("emergency_department.html"))
