"""Wrong records, found from the smart meters' intervals of the hours before a run."""

import numpy as np

from feedersafe.feeder.topology import Topology
from simulator.engine.simulation import make_loop
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from tests.feedersafe.powerflow.test_model_error import transformers
from tests.operator_server.estimation.true_feeder import Watching


def run(**records):
    case = Case.prepare(load_scenario(profile="utility", minutes=1, as_is=True, world=records))
    loop = make_loop(case, [Watching()])
    for _ in range(20):
        loop.step()
    (site,) = case.sites
    return site.feeder, territory(case, site).feeder, loop.operators[0], loop.orders[0].alarms


def test_impedances_that_are_all_too_low_are_no_reason_for_doubt():
    true, told, operator, alarms = run(impedance_bias=-0.2)
    assert not true.impedance_scale
    assert max(told.impedance_scale.values()) < 0.9
    assert (operator.estimate.doubtful_meters.any(), alarms) == (False, ())


def test_a_meter_on_the_wrong_transformer_is_named_and_its_uncertainty_is_wider():
    true, told, operator, (alarm,) = run(wrong_meter_share=0.03)
    doubtful, was, now = operator.estimate.doubtful_meters, transformers(true), transformers(told)
    moved = was != now
    assert doubtful[moved].mean() > 0.6
    assert np.isin(now, [*was[moved], *now[moved]])[doubtful].all()
    assert alarm.kind == "records"
    for meter in np.flatnonzero(doubtful):
        assert {true.meters[meter].name, now[meter]} & set(alarm.elements)
    assert operator.controller.situation.doubtful_meters is doubtful
    sigma = operator.estimate.sigma[: len(moved)]
    assert sigma[doubtful].min() > np.median(sigma[~doubtful])


def test_a_transformer_on_the_wrong_phase_is_named_in_place_of_its_meters():
    true, told, _, (alarm,) = run(wrong_phase_share=0.1)
    turned = np.array(Topology(true).meter_phases) != np.array(Topology(told).meter_phases)
    wrong = set(transformers(true)[turned])
    assert len(wrong & set(alarm.elements)) >= len(wrong) / 2
    assert set(alarm.elements) <= wrong | {true.meters[m].name for m in np.flatnonzero(turned)}
