from dataclasses import replace

import numpy as np
import pytest
from cases import mmc_breach, queue
from exact import bound_misses, trials_of
from scipy import stats

import toolkit as t
from toolkit.model.hospital import snapshot
from toolkit.simulation.statistics import reference_queues

BUSY = {"rate": 0.9, "time": t.Exponential(1), "within": 25}
EXACT = mmc_breach(0.9, 1, 1, 25)


def test_the_correction_brings_runs_nearer_to_the_exact_breach():
    trials = trials_of(queue(**BUSY), 1e6, 20)
    means = np.array([(trial.counted[0].mean, trial.corrected[0].mean) for trial in trials])
    counted, corrected = np.mean((means - EXACT) ** 2, axis=0)
    assert corrected < counted / 2


@pytest.mark.parametrize("references", [False, True])
@pytest.mark.long
def test_a_certificates_bound_is_as_seldom_too_low_as_it_says(references):
    trials = trials_of(queue(0.7, t.Exponential(1), within=8), 60_000, 300, references)
    assert all((trial.corrected != trial.counted) == references for trial in trials[:5])
    # At the stated 3%, more than 15 of 300 has a chance of 2%.
    assert bound_misses(trials, mmc_breach(0.7, 1, 1, 8), risk=0.03) <= 15


def test_references_have_their_theoretical_means_with_loops_branches_and_every_law():
    laws = [
        t.Exponential(1), t.Gamma(1, scv=0.3), t.Lognormal(1, scv=1), t.Normal(0.5, 1),
        t.Hyperexponential(1, scv=3), t.Uniform(0, 2), t.Triangular(0, 0.5, 3),
        t.Empirical([0.2, 0.2, 3]), stats.weibull_min(1.5), 1,
    ]  # fmt: skip
    hospital = t.Hospital()
    hospital.add_station("shared", servers=3, speed=2.5)
    for n, law in enumerate(laws):
        hospital.add_station(str(n), speed=1.3)
        steps = [
            t.Visit(str(n), law, id="start", next={"wait": 0.5, "shared": 0.4}),
            t.Delay(t.Exponential(5), id="wait", next={"start": 0.6, "shared": 0.4}),
            t.Visit("shared", law, id="shared", next={"start": 0.2}),
        ]
        hospital.add_pathway(str(n), steps, rate=0.25, priority=n % 2)
    hospital.add_norm("norm", within=20, max_breach=0.05)
    estimator = trials_of(hospital, 1e6, 1)[0].estimators[0]
    sums, lengths = np.concatenate(estimator.tallies.references), estimator.tallies.lengths
    excess = reference_queues.excess(estimator.network, sums, lengths, np.arange(len(laws) + 1))
    errors = stats.sem(excess)
    assert errors.max() < 0.02 and (abs(excess.mean(axis=0)) < 4 * errors).all()


def test_a_run_that_contradicts_the_theory_is_not_corrected_by_it():
    trial = trials_of(queue(**BUSY), 2e6, 1)[0]
    network = trial.network
    wrong = replace(network, load_variance=1.5 * network.load_variance)
    misread = replace(trial, runs=(trial.runs[0]._replace(network=wrong),))
    assert trial.corrected != trial.counted and misread.corrected == misread.counted


@pytest.mark.parametrize(
    "hospital",
    [
        queue(0.5, t.Lognormal(1, scv=6)),
        queue(0.5, stats.lomax(2.6, scale=1.6)),
        queue(0.5, 1, waiting_room=3),
        queue({"period": 2, "from": [0, 1], "values": [0.2, 0.8]}, 1),
    ],
    ids=["long tail", "no third moment", "losses", "cycle"],
)
def test_references_are_not_used_where_theory_does_not_fix_them(hospital):
    assert not reference_queues.are_reliable(snapshot(hospital))
