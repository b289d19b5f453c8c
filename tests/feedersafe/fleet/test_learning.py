import numpy as np

from feedersafe.fleet.learning import ModelLearner
from simulator.engine.simulation import make_controllers, make_loop
from simulator.scenario import load_scenario
from simulator.setup.case import Case


def rate_errors(models, case):
    """The median error of how fast houses warm, and of how fast they cool."""
    truth, gap_c = case.population.models, 32 - case.population.low_c

    def rates(of):
        return np.array([gap_c, of.cooling_c - gap_c]) / of.time_constant_s

    return np.median(abs(rates(models) / rates(truth) - 1), axis=1)


def test_both_servers_learn_each_house_from_noisy_lossy_reports_and_can_keep_it():
    case = Case.prepare(load_scenario(profile="field", safety="none", minutes=60))
    loop, everyone = make_loop(case, make_controllers(case)), np.arange(len(case.population))
    for step in range(len(case.timeline)):
        loop.step()
        if step == 40:
            at_first = rate_errors(loop.aggregator.view.learner.models(everyone), case)
    assert (at_first > 0.08).all()
    for view in (loop.aggregator.view, loop.operators[0].view):
        assert (rate_errors(view.learner.models(everyone), case) < 0.03).all()

    names, learner = case.population.names, loop.aggregator.view.learner
    restarted = ModelLearner(len(names))
    restarted.restore(names[::-1], learner.export(names))
    kept = restarted.models(everyone[::-1])
    assert np.array_equal(kept.cooling_c, learner.models(everyone).cooling_c)


def test_wild_reading_teaches_nothing():
    learner, house = ModelLearner(1), np.array([0])

    def read(celsius):
        one = np.ones(1)
        return learner.update(house, celsius * one, 5 * one, 32, 60 * one, 0 * one)

    read(22.0), read(22.04)
    before = learner.models(house).time_constant_s
    assert read(29.0) == 29.0
    assert learner.models(house).time_constant_s == before
