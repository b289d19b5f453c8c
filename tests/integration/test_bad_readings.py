"""A utility's bad readings, sent to a real operator through a real broker."""

import json
import time

from broker.access import Party, Role
from simulator.live.testbed import Testbed
from tests.integration.checks import TEST_TICK_S, all_leased, leased

HEADS = ("head.A", "head.B", "head.C")


def test_an_interval_in_wh_costs_only_itself_and_dead_transducers_end_the_lease():
    with Testbed(tick_s=TEST_TICK_S, without=["aggregator"], world={"telemetry": "utility"}) as bed:
        bed.deployment.add_parties([Party("utility@2", Role.UTILITY, bed.feeder)])
        client, topic = bed.client("utility@2"), f"fs/{bed.feeder}/measurements"

        def publish(**fields):
            client.publish(topic, json.dumps({"time": time.time(), **fields}).encode())

        def says(words):
            return any(words in alarm for alarm in bed.state("operator")["alarms"])

        bed.wait_until(lambda: all_leased(bed), "every lease")
        meters = [meter.name for meter in bed.fleet.case.sites[0].feeder.meters]
        publish(interval_s=900, energy_kwh=dict.fromkeys(meters, 600.0))
        bed.wait_until(lambda: says("Wh for kWh"), "the interval to be named")
        first = len(bed.history)
        bed.wait_ticks(10)
        assert not any(moment.outcome.unleased.any() for moment in bed.history[first:])
        assert bed.state("operator")["problems"] == []

        def dead_transducers_end_it():
            zeros = dict.fromkeys(HEADS, 0.0)
            publish(power_kw=zeros, power_kvar=zeros, primary_v=zeros)
            return leased(bed) == 0

        bed.fleet.muted = {"utility"}
        bed.wait_until(dead_transducers_end_it, "the lease to go")
        (problem,) = bed.state("operator")["problems"]
        assert "head.A, head.B, head.C are 0" in problem
        bed.fleet.muted = set()
        bed.wait_until(lambda: all_leased(bed) and not says("are 0"), "the lease to come back")
