"""Record a hospital, and then the Optimiser at work on it. Use .show() for the live window."""

from caretwin_models import tandem
from toolkit import Animation, Optimiser

hospital = tandem()
print(Animation(hospital).save("tandem.html", seconds=30))

plan = Optimiser(hospital, effort=0.02, watch=Animation(out="rounds.html")).run()
print(f"rounds.html shows {len(plan.rounds)} rounds")
