from dataclasses import replace

from operator_server.offline.safety_plan import Group
from operator_server.offline.safety_search import SafetySearch, as_plan
from tests.operator_server.toy_feeder import CURRENT, DEVICES, NEAR, Toy, running

PLAIN = running({device: (100 * device, 100 * device + 100) for device in range(NEAR)})
DRIVEN = running(dict.fromkeys(range(NEAR), (0, 100)))


def test_constraint_broken_with_no_control_gets_no_set():
    toy = Toy(PLAIN, DRIVEN, idle=(1, 0.995, 0))
    search = SafetySearch(toy.foresight(), toy.run())

    assert search.broken(toy.run()) == []
    assert search.grown() == ()


def test_grown_sets_relieve_the_pass_and_have_nothing_to_spare():
    toy = Toy(PLAIN, DRIVEN, idle=(1, 0.965, 0))
    search = SafetySearch(toy.foresight(), toy.run())
    assert search.broken(toy.run()) == [CURRENT]

    clean = toy.run(search.grown())
    search.add(clean)

    assert search.broken(clean) == []
    assert set(search.pruned(clean)) == set(clean.groups)
    assert [len(group.devices) for group in search.plan(clean).groups] == [3]
    assert search.plan(clean).notes == ()


def test_sets_grow_to_the_whole_feeder_and_stop_when_nothing_helps():
    toy = Toy(PLAIN, DRIVEN, idle=(1, 0.965, 0))
    last, sizes = toy.run(), []
    search = SafetySearch(toy.foresight(), last)

    while set(groups := search.grown()) != set(last.groups) and len(sizes) < 20:
        sizes.append(len(groups))
        last = replace(toy.run(), groups=groups)
        search.add(last)

    assert sizes[-1] == DEVICES
    assert len(sizes) < 20
    assert "line limit at line.A" in search.plan(last).notes[0]


def test_plan_joins_the_devices_blocked_for_one_constraint():
    bounded = Group((5, 6), 1, bound=1)

    plan = as_plan([Group((9,), 1), bounded, Group((2,), 1), Group((3,), 0, "lower")])

    assert plan.groups == (Group((3,), 0, "lower"), Group((2, 9), 1), bounded)
