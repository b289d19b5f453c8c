from dataclasses import replace

import numpy as np
import pytest

from feedersafe.feeder import read_feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.engines import fast, kernels
from feedersafe.powerflow.engines.fast import TOLERANCE, FastEngine
from tests.feedersafe.powerflow.feeders import planning, random_loads, small_feeder

LOAD = "new Load.extra kw=600 kvar=300"
ZIP = "model=8 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.5]"


def assert_engines_agree(feeder, ticks=3, dt_s=40.0, factor=1.0):
    """Returns the positions that the controls went through."""
    fast, reference = Network(feeder), Network(feeder, "opendss")
    assert (fast.engine, fast.notes) == ("fast", ())
    meters = fast.points.meters
    positions = set()
    for seed in range(ticks):
        load = factor * random_loads(feeder, seed // 2)
        got, expected = fast.step(load, dt_s), reference.step(load, dt_s)
        assert [*got.taps, *got.closed] == [*expected.taps, *expected.closed]
        np.testing.assert_allclose(got.values[meters], expected.values[meters], atol=1e-4)
        np.testing.assert_allclose(got.values, expected.values, rtol=1e-3, atol=1e-6)
        np.testing.assert_allclose(got.regulator_v, expected.regulator_v, rtol=1e-4)
        np.testing.assert_allclose(got.capacitor_reading, expected.capacitor_reading, atol=0.5)
        positions.add((*got.taps, *got.closed))
    return positions


def test_agrees_with_opendss_while_taps_and_capacitors_move():
    assert len(assert_engines_agree(small_feeder(), ticks=60, factor=4)) >= 5


def test_agrees_near_and_past_the_nose_of_the_8500_node_feeder(data):
    feeder = read_feeder(data / "feeders/opendss/ieee8500/Master.dss")
    fast, reference = Network(feeder), Network(feeder, "opendss")
    settled = fast.settle(planning(feeder))
    reference.set_controls(settled.taps, settled.closed)
    for factor in (1.0, 1.1, 1.101, 1.15, 1.4):
        got = fast.solve(factor * planning(feeder)).values[fast.points.meters]
        expected = reference.solve(factor * planning(feeder)).values[fast.points.meters]
        np.testing.assert_allclose(got, expected, atol=1e-4)
    assert got.min() < 0.8
    assert fast.linearise(1.4 * planning(feeder), 0.97).rows([got.argmin()]).min() < 0


@pytest.mark.parametrize("model", ["model=1", "model=2", "model=3", "model=4", "model=5", ZIP])
@pytest.mark.parametrize(
    "band",
    ["vminpu=0.8", "vminpu=1.1 vmaxpu=1.2", "vminpu=0.6 vmaxpu=0.9", "vlowpu=1.1 vminpu=1.2"],
)
def test_every_load_model_agrees_in_and_out_of_its_voltage_range(model, band):
    assert_engines_agree(small_feeder(f"{LOAD} bus1=n3 kv=12.47 {model} {band}"))


def test_a_solution_is_found_inside_the_jump_at_the_end_of_a_loads_range():
    # Past 1.05 p.u. this load gives fewer vars, so its voltage falls back inside the range.
    feeder = small_feeder("new Load.jump bus1=n3 kv=11.7 kw=1 kvar=-300 model=4 cvrvars=3")
    network = Network(feeder)
    load, meters = random_loads(feeder, 0), network.points.meters
    volts = [network.solve(k * load).values[meters].mean() for k in np.linspace(0, 6, 600)]
    assert np.abs(np.diff(volts)).max() < 0.001


@pytest.mark.parametrize(
    "commands",
    [
        [f"{LOAD} bus1=n3.1.3 phases=1 conn=delta kv=12.47"],
        [f"{LOAD} bus1=n3.1.2.3 phases=2 conn=delta kv=12.47"],
        [f"{LOAD} bus1=n3.2.3 phases=2 kv=12.47 model=4 cvrwatts=0.8 cvrvars=3"],
        [f"{LOAD} bus1=n3 kv=12.47 enabled=no"],
        ["new Load.leg bus1=m1a.1 phases=1 kv=0.12 kw=5"],
        ["set loadmult=1.3"],
        ["new Line.loop bus1=n1 bus2=n3 length=3"],
        ["new Line.off bus1=n1 bus2=n3 enabled=no"],
        ["new Line.tie bus1=n1 bus2=n3 switch=yes", "open Line.tie 1"],
        ["new Reactor.shunt bus1=n2 kv=12.47 kvar=100"],
        ["new Vsource.second bus1=n3 basekv=12.47 angle=-32 mvasc3=20 mvasc1=21"],
        [
            "new Transformer.dd buses=[n3 works] conns=[delta delta] kvs=[12.47 0.48]",
            "new Load.works bus1=works conn=delta kv=0.48 kw=200",
        ],
    ],
    ids=lambda commands: commands[0],
)
def test_agrees_on_other_connections_and_topologies(commands):
    assert_engines_agree(small_feeder(*commands))


def test_meter_behind_an_open_switch_reads_zero():
    feeder = small_feeder("open Line.s3a 1")
    assert_engines_agree(feeder)
    network = Network(feeder)
    assert network.solve(planning(feeder)).values[network.points.names.index("m3a")] == 0


def test_feeder_with_no_homes_controls_or_ratings_solves():
    bare = replace(small_feeder(), meters=(), branches=(), regulators=(), capacitors=())
    assert_engines_agree(bare)
    assert Network(bare).points.names == ()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("new Generator.sun bus1=n3 kv=12.47 kw=500", "generator.sun"),
        ("new PVSystem.roof bus1=n3 kv=12.47 kva=500 pmpp=400", "pvsystem.roof"),
        (f"{LOAD} bus1=n3 kv=12.47 model=6", "load.extra (model 6)"),
        ("edit Vsource.source z1=[1 3] z0=[1 3] z2=[5 30]", "a trial solution differs"),
    ],
)
def test_falls_back_to_opendss_and_says_why(command, cause):
    feeder = small_feeder(command)
    network = Network(feeder)
    assert network.engine == "opendss"
    assert cause in network.notes[0]
    expected = Network(feeder, "opendss").solve(planning(feeder))
    assert (network.solve(planning(feeder)).values == expected.values).all()


def test_kernels_stay_inside_their_arrays():
    """Compiled code checks no bounds, so run the same source in Python, where numpy does."""
    feeder = small_feeder()
    engine = FastEngine(feeder, fast.prepare(feeder))
    compiled = engine.solve(planning(feeder), np.zeros(3), np.ones(2))
    engine.forget()
    kernels.factorise.__wrapped__(engine.factor, engine.probes.admittance)
    assert kernels.solve.__wrapped__(engine.factor, engine.ports, engine.solution, TOLERANCE)
    kernels.measure.__wrapped__(engine.probes, engine.solution)
    assert engine.solution.readings == pytest.approx(compiled, rel=1e-8)


@pytest.mark.parametrize(
    "path",
    [
        "gridlabd/R1-12.47-1.glm",
        "gridlabd/R2-12.47-2.glm",
        "opendss/ieee13/IEEE13Nodeckt.dss",
        "opendss/ieee123/IEEE123Master.dss",
        "opendss/smartds_p12udt1277/Master.dss",
        "opendss/epri_ckt5/Master_ckt5.dss",
    ],
)
def test_agrees_on_public_feeders(data, path):
    assert_engines_agree(read_feeder(data / "feeders" / path), ticks=6)
