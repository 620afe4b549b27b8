"""Change how a station behaves by subclassing it, and plan the result on the salabim engine."""

from toolkit import Exponential, Hospital, Optimiser, Station, Visit


class HurriesWhenBusy(Station):
    """A doctor who keeps visits a quarter shorter when three or more are waiting."""

    def duration(self, patient):
        usual = super().duration(patient)
        return 0.75 * usual if len(self.queue) >= 3 else usual


def clinic(doctor):
    hospital = Hospital("Walk-in clinic", hours_per_day=8, hours_per_week=40)
    hospital.add_station("doctor", component=doctor)
    hospital.add_pathway("walk-in", rate=4, steps=[Visit("doctor", Exponential("15 min"))])
    hospital.add_norm("seen soon", within="1 hour", max_breach=0.1)
    return hospital


hospital = clinic(HurriesWhenBusy)

if __name__ == "__main__":
    plan = Optimiser(hospital, effort=0.2).run()
    print(plan)
    steady = Optimiser(clinic(None), effort=0.2).run()
    print(f"\nA doctor who never hurries needs {steady.hours_per_week:.1f} hours a week.")
