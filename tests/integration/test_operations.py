"""A year's chores on one running deployment: reloads, new passwords, commands and standbys."""

import json
import re
import signal
import sys
from contextlib import contextmanager

import psutil
import pytest

from device import VERSION, wire
from feedersafe.errors import InputError
from simulator.live.testbed import Testbed
from tests.integration.checks import (
    TEST_TICK_S,
    all_leased,
    assert_aggregator_moves_nothing,
    assert_tracking_resumes,
    command,
    counter,
    get,
    has_problem,
    leased,
)

SERVERS = ("aggregator", "operator")
# Runs an operator that can add to no file.
ON_A_FULL_DISK = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
runpy.run_module("operator_server", run_name="__main__")
"""


@pytest.fixture(scope="module")
def shared_bed():
    with Testbed(tick_s=TEST_TICK_S, tls=True) as bed:
        bed.fleet.signal = 0.0
        bed.deployment.add_dispatcher(bed.feeder, "dee")
        yield bed


@pytest.fixture
def bed(shared_bed):
    shared_bed.wait_until(lambda: all_leased(shared_bed), "every lease")
    return shared_bed


def hang_up(bed, name, outcome="reloads"):
    before = counter(bed, name, outcome)
    bed.servers[name].send(signal.SIGHUP)
    bed.wait_until(lambda: counter(bed, name, outcome) > before, f"one more of {outcome}")


def dispatched(bed, name):
    path = bed.deployment.folder / "state" / name / "dispatch.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()]


def hold(bed, house):
    return bed.fleet.thermostats.devices[house].thermostat.inbox.hold


def excluded(bed, name):
    rows = bed.state(name)["restrictions"]
    return [row["device"] for row in rows if row["cause"] == "excluded by dispatcher@f1@dee"]


@contextmanager
def no_lapse(bed):
    first = bed.now.tick
    yield
    bed.wait_ticks(3)
    assert not any(m.outcome.unleased.any() for m in bed.history if m.tick >= first)


def test_sighup_reloads_with_no_lapse_and_a_bad_file_leaves_the_old_one(bed):
    devices, settings = (bed.deployment.folder / f for f in ("devices.csv", "aggregator.toml"))
    whole = devices.read_text()
    with no_lapse(bed):
        devices.write_text(whole + "extra,no_such_meter\n")
        hang_up(bed, "operator", "reloads_refused")
        assert "no_such_meter" in json.loads(get(bed, "operator", "health")[1])["warnings"][0]
        assert 'feedersafe_operator_warning{kind="reload"} 1' in get(bed, "operator", "metrics")[1]

        devices.write_text("".join(whole.splitlines(keepends=True)[:-1]))
        hang_up(bed, "operator")
        bed.wait_until(lambda: any("d60" in a for a in bed.state("operator")["alarms"]), "an alarm")
        bed.wait_until(lambda: hold(bed, 59) == wire.BLOCKED, "the block")
        assert bed.state("operator")["warnings"] == []

        devices.write_text(whole)
        hang_up(bed, "operator")
        bed.wait_until(lambda: bed.state("operator")["devices"] == 60, "the whole list")

        before = settings.read_text()
        settings.write_text(before.replace('"state/aggregator"', '"elsewhere"'))
        hang_up(bed, "aggregator", "reloads_refused")
        assert "`state` needs a restart" in bed.state("aggregator")["warnings"][0]
        settings.write_text(before.replace("amplitude = 0.33", "amplitude = 0.1"))
        hang_up(bed, "aggregator")

        def amplitude():
            state = bed.state("aggregator")
            return round(state["assigned_kw"] / state["baseline_kw"], 2)

        bed.wait_until(lambda: amplitude() == 0.1, "the new amplitude")
        settings.write_text(before)
        hang_up(bed, "aggregator")


def test_a_password_and_the_certificate_are_replaced_with_no_lapse(bed):
    deployment, user = bed.deployment, "operator@f1"
    file, logins = deployment.credentials_file(user), counter(bed, "operator", "connections")
    with no_lapse(bed):
        file.write_text(file.read_text().replace('password = "', 'password = "typo'))
        hang_up(bed, "operator", "reloads_refused")

        deployment.certificates.issue_server(["127.0.0.1"], days=10)
        deployment.add_parties([deployment.party_named(user)], replace=True, overlap=True)
        bed.wait_ticks(3)
        hang_up(bed, "operator")
        bed.wait_until(lambda: counter(bed, "operator", "connections") > logins, "the new login")
        deployment.retire([user])
        bed.wait_ticks(3)
    assert counter(bed, "operator", "connections") == logins + 1

    def warned():
        bed.servers["aggregator"].send(signal.SIGHUP)
        bed.wait_ticks(2)
        return bed.state("aggregator")["warnings"]

    assert bed.wait_until(warned) == ["The broker's certificate expires in 10 days."]
    metrics = get(bed, "aggregator", "metrics")[1]
    assert 'certificate_left_seconds{certificate="broker"} 86' in metrics
    assert 'certificate_left_seconds{certificate="authority"} 7.88' in metrics


def test_a_persons_orders_outlast_a_restart_with_damaged_state_on_a_full_disk(bed, cli):
    with pytest.raises(InputError, match="'d007' is not on this feeder's list; did you mean"):
        command(bed, "exclude", "d01", "d007")
    login = bed.deployment.credentials_file("dispatcher@f1@dee")
    done = cli("dispatch", "exclude", login, "d07", "--reason", "oxyg\udce8ne")  # In Latin-1.
    assert done.returncode == 0 and re.search(r"d07 is excluded.*oxyg\\+xe8ne", done.stdout)
    assert hold(bed, 6) == wire.EXCLUDED

    def roster(server):
        return json.loads(get(bed, server, "roster.json?state=excluded")[1])["rows"]

    bed.wait_until(lambda: all(rows and rows[0][3] for rows in map(roster, SERVERS)), "firmware")
    assert "oxyg" in roster("operator")[0][-1] and "dee" in roster("operator")[0][-1]
    ((*known, _, state, reason),) = roster("aggregator")
    assert known == ["d07", "f1", "quick", str(VERSION)]
    assert (state, reason) == ("excluded", "the operator has excluded it")
    assert command(bed, "suspend", reason="storm").saved
    bed.wait_until(lambda: leased(bed) == 0 and hold(bed, 6) == wire.EXCLUDED, "both orders")

    bed.stop("operator")
    bed.wait_until(lambda: has_problem(bed, "aggregator", "no operator is heard"))
    assert get(bed, "aggregator", "health")[0] == 503
    (bed.deployment.folder / "state" / "operator" / "models.json").write_text("")
    (bed.deployment.folder / "state" / "operator" / "standing.json").write_text("{")
    bed.start("operator", [sys.executable, "-c", ON_A_FULL_DISK])
    bed.wait_until(lambda: has_problem(bed, "aggregator", "suspended by the operator"))
    answer = command(bed, "exclude", "d08")
    assert not answer.saved and answer.standing.excluded["d07"].reason.startswith("oxyg")
    psutil.Process(bed.servers["operator"].pid).rlimit(psutil.RLIMIT_FSIZE, (-1, -1))
    assert command(bed, "include", "d08").saved
    bed.wait_until(lambda: bed.state("operator")["problems"] == [], "the operator to see")
    assert_aggregator_moves_nothing(bed)
    alarms = " ".join(bed.state("operator")["alarms"])
    assert "dee suspended" in alarms and "storm" in alarms and "models.json.damaged" in alarms
    assert (leased(bed), hold(bed, 6)) == (0, wire.EXCLUDED)
    assert excluded(bed, "operator") == ["d07"]

    command(bed, "include", "d07")
    command(bed, "resume")
    bed.wait_until(lambda: hold(bed, 6) != wire.EXCLUDED, "the exclusion to end")
    assert_tracking_resumes(bed)
    recorded = dispatched(bed, "operator")
    actions = "exclude", "exclude", "suspend", "exclude", "include", "include", "resume"
    assert tuple(e["action"] for e in recorded) == actions
    assert {e["by"] for e in recorded} == {"dispatcher@f1@dee"}


def test_an_aggregator_tracks_through_an_intake_and_says_when_that_is_silent(bed):
    bed.start_intake("east")
    bed.start("aggregator", intakes=["east"])
    bed.wait_until(lambda: bed.state("aggregator").get("devices") == 60, "the whole fleet")
    assert_tracking_resumes(bed)
    bed.servers["intake@east"].send(signal.SIGSTOP)
    try:
        bed.wait_until(lambda: has_problem(bed, "aggregator", "the intake east is silent"))
        bed.wait_until(lambda: bed.state("aggregator")["power_kw"] is None, "a gap")
    finally:
        bed.servers["intake@east"].send(signal.SIGCONT)
    bed.wait_until(lambda: bed.state("aggregator")["devices"] == 60, "the fleet's return")


def test_standbys_wait_and_take_over_with_what_stands_and_two_never_lead(bed):
    def role(name):
        return bed.state(name).get("role")

    logins = [counter(bed, name, "connections") for name in SERVERS]
    with no_lapse(bed):
        for name in SERVERS:
            bed.start_standby(name)
        bed.wait_until(lambda: all(role(f"{n}-standby") == "standby" for n in SERVERS), "standbys")
        bed.wait_until(lambda: all(bed.state(name)["standbys"] for name in SERVERS))
        bed.wait_until(lambda: get(bed, "operator-standby", "health")[0] == 200, "its health")
    assert [counter(bed, name, "connections") for name in SERVERS] == logins
    assert counter(bed, "aggregator-standby", "commands") == 0

    command(bed, "exclude", "d09")
    # One dies. The other freezes, which is worse: it will wake, and believe that it leads.
    bed.stop("aggregator")
    bed.servers["operator"].send(signal.SIGSTOP)
    try:
        bed.wait_until(lambda: all(role(f"{n}-standby") == "leader" for n in SERVERS), "takeovers")
        assert list(command(bed, "suspend").standing.excluded) == ["d09"]
        bed.wait_until(lambda: leased(bed) == 0, "the lease to go")
    finally:
        bed.servers["operator"].send(signal.SIGCONT)
    woken = bed.now.tick
    bed.wait_until(lambda: role("operator") == "standby", "the old leader to stand by")
    bed.wait_until(lambda: "dee suspended" in " ".join(bed.state("operator")["alarms"]))
    assert all(m.outcome.unleased.all() for m in bed.history if m.tick >= woken)
    command(bed, "resume")
    assert_tracking_resumes(bed)
    assert (hold(bed, 8), excluded(bed, "operator-standby")) == (wire.EXCLUDED, ["d09"])

    assert bed.stop("operator-standby", signal.SIGTERM) == 0
    bed.wait_until(lambda: role("operator") == "leader" and all_leased(bed), "the way back")


def test_two_processes_that_each_missed_an_order_lose_neither(bed):
    def reasons():
        excluded = command(bed, "status").standing.excluded
        return {name: note.reason for name, note in excluded.items() if name in ("d11", "d12")}

    if "operator-standby" not in bed.servers:
        bed.start_standby("operator")
        bed.stop("operator-standby")
    command(bed, "exclude", "d11", reason="dialysis")
    bed.stop("operator")
    bed.start("operator-standby")
    command(bed, "exclude", "d12", reason="ventilator")
    # All that the stale process has is the thermostat's word, and it goes by that.
    bed.wait_until(lambda: "d11" in reasons(), "the thermostat to be believed", 20)
    (bed.deployment.folder / "state" / "operator" / "standing.json").unlink()
    bed.start("operator")
    bed.wait_until(lambda: reasons() == {"d11": "dialysis", "d12": "ventilator"}, "the merge")
    assert bed.stop("operator-standby", signal.SIGTERM) == 0
    assert reasons() == {"d11": "dialysis", "d12": "ventilator"}
    for name in ("operator", "operator-standby"):
        assert {"dialysis", "ventilator"} <= {line["reason"] for line in dispatched(bed, name)}


def test_a_suspension_for_breaking_a_reloaded_contract_outlasts_a_restart(bed):
    settings = bed.deployment.folder / "operator.toml"
    settings.write_text(re.sub("ramp_kw = .*", "ramp_kw = 0.1", settings.read_text()))
    hang_up(bed, "operator")

    def suspended():
        return any("faster than its contract" in a for a in bed.state("operator").get("alarms", ()))

    def swings_until_suspended():
        bed.fleet.signal = -1.0 if bed.fleet.signal > 0 else 1.0
        bed.wait_ticks(4)
        return suspended()

    bed.wait_until(swings_until_suspended, "the suspension")
    bed.fleet.signal = 0.0
    bed.stop("operator")
    bed.wait_until(lambda: leased(bed) == 0, "the lease to go")
    # Made longer, so that it does not run out during a slow start.
    saved = json.loads((path := bed.deployment.folder / "state/operator/standing.json").read_text())
    saved["contract"]["until_tick"] += 1000
    path.write_text(json.dumps(saved))
    first = bed.now.tick
    bed.start("operator")  # With the usual contract, which nothing breaks.
    bed.wait_until(suspended, "the same suspension")
    bed.wait_ticks(3)
    assert all(m.outcome.unleased.all() for m in bed.history if m.tick >= first)
