"""Describe an eye clinic with a branch, a delay and a loop, and plan its staff."""

from toolkit import Delay, Gamma, Hospital, Lognormal, Optimiser, Visit

hospital = Hospital("Eye clinic", hours_per_day=8, hours_per_week=40)
hospital.add_station("optometrist", plan="servers", servers=2)
hospital.add_station("ophthalmologist", cost=3, increment=0.1, speed=1.2)  # half-days
hospital.add_pathway(
    "referral",
    rate=3,
    steps=[
        Visit("optometrist", Gamma("30 min", sd="10 min"), phase="intake", next={"consult": 0.6}),
        Visit("ophthalmologist", Lognormal("20 min", sd="10 min"), phase="intake", id="consult",
              next={"recall": 0.4}),
        Delay("2 weeks", id="recall"),
        Visit("ophthalmologist", "15 min", phase="check-up", next={"recall": 0.5}),
    ],
)  # fmt: skip
hospital.add_norm("intake", phases=["intake"], within="1 day", max_breach=0.05)

if __name__ == "__main__":
    print(Optimiser(hospital, effort=0.1).run())
