"""How often the host waits for the simulated device. `test_simulated` runs this file."""

from benchmarks import devices
from tests.devices import simulated


def test_a_fit_and_a_solve_seldom_wait():
    jobs = devices.jobs()
    simulated.counts()
    assert jobs["Validated fit, known mean"]().findings.path
    assert simulated.counts()["syncs"] <= 160
    iterations = jobs["`scores` by conjugate gradients"]().iterations
    assert iterations < simulated.counts()["syncs"] <= 15 + iterations
