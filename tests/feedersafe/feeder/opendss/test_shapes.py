"""Loads, PV and batteries through time, against OpenDSS's own time series on the untouched file."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from feedersafe.powerflow import Network
from feedersafe.powerflow.meter_loads import MeterLoads
from tests.feedersafe.feeder.models import DSS, notes, opendss_voltages, read, save

pytestmark = pytest.mark.usefixtures("in_process")

PLAIN = (
    DSS
    + "BatchEdit Load.home.* model=1 kw=5 kvar=1 vminpu=0.8\nSet controlmode=off tolerance=1e-8\n"
)
SHAPE = "New LoadShape.s npts=4 interval=1 "
VALUES = [0.5, 0.9, 0.1, 0.7]
WRITTEN = SHAPE + "mult=(0.5, 0.9 0.1 0.7)\n"
SHOP = "\nLoad.Shop.yearly=s"
AT_POLE = "bus1=pole.2 phases=1 kv=7.2"
FILES = {
    "p.csv": b"0.5\r\n0.9\r\n0.1\r\n0.7\r\n",
    "pq.csv": b"200, 20\n300, 90\n100, 10\n250, 60\n",
    "headed.csv": b"hour,kw\n1,0.5\n2,0.9\n3,0.1\n4,0.7\n",
    "hours.csv": b"1,0.5\n3,0.1\n4,0.7\n",
    "p.sng": np.array(VALUES, "<f4").tobytes(),
    "p.dbl": np.array(VALUES, "<f8").tobytes(),
}


@pytest.mark.parametrize(
    "extra",
    [
        WRITTEN + "BatchEdit Load..* yearly=s\nSet loadmult=1.2",
        WRITTEN + "BatchEdit Load.home.* daily=s\nLoad.Shop.yearly=s status=fixed",
        SHAPE + "mult=(file=headed.csv col=2 header=yes) qmult=(sngfile=p.sng)" + SHOP,
        SHAPE + "mult=(dblfile=p.dbl) action=normalize" + SHOP,
        SHAPE + "csvfile=p.csv" + SHOP + "\nNew Load.twin like=Shop bus1=pole.2",
        SHAPE + "sngfile=p.sng" + SHOP,
        SHAPE + "pqcsvfile=pq.csv useactual=yes" + SHOP,
        SHAPE + "mult=(file=pq.csv) useactual=yes\nLoad.Shop.pf=0.9" + SHOP,
        "New LoadShape.s npts=3 interval=0 csvfile=hours.csv" + SHOP,
        "New LoadShape.t npts=4 minterval=(30 2 *) dblfile=p.dbl\nNew LoadShape.s like=t" + SHOP,
        WRITTEN + "New Load.roof bus1=home.1.2 phases=1 kv=0.24 kw=-9 pf=1 yearly=s",
        WRITTEN + f"New Generator.g {AT_POLE} kw=200 pf=0.95 yearly=s",
        SHAPE + f"mult=(file=pq.csv) useactual=yes\nNew Generator.g {AT_POLE} yearly=s",
        WRITTEN
        + "New XYCurve.e npts=2 xarray=[0.1 1] yarray=[0.8 0.97]\n"
        + f"New PVSystem.p {AT_POLE} pmpp=400 kva=320 pf=-0.95 effcurve=e daily=s",
        SHAPE
        + "mult=(1 1 -0.5 0.2)\n"
        + f"New Storage.b {AT_POLE} kwrated=200 kva=200 kwhrated=250 dispmode=follow daily=s",
    ],
)
def test_both_engines_follow_opendsss_time_series(tmp_path, extra):
    for name, content in FILES.items():
        (tmp_path / name).write_bytes(content)
    feeder = read(tmp_path, PLAIN + extra)
    path, loads = save(tmp_path, PLAIN + extra), MeterLoads(feeder, np.zeros(0, int), 1, 1)
    networks = [Network(feeder, engine) for engine in ("fast", "opendss")]
    assert networks[0].engine == "fast"
    seen = set()
    for hour in (None, 1, 2, 3):
        when = hour and datetime(2020, 1, 1) + timedelta(hours=hour)
        series = [f"set mode=yearly stepsize=1h number={hour} controlmode=off"] if hour else []
        expected = opendss_voltages(path, feeder.meters, *series)["Home"]
        seen.add(round(expected, 4))
        for network in networks:
            network.set_time(when)
            kva = loads.at(when).other_kva(np.zeros(0))
            assert network.copy().solve(kva).values[0] == pytest.approx(expected, abs=5e-5)
        assert network.linearise(kva, 1).base.values[0] == pytest.approx(expected, abs=5e-5)
    assert len(seen) >= 3


def test_a_year_is_matched_by_month_and_day_and_joined_by_lines(tmp_path):
    hours = " ".join(map(str, range(1, 8761)))
    feeder = read(tmp_path, PLAIN + f"New LoadShape.s npts=8760 mult=({hours})" + SHOP)
    ((_, shape),) = feeder.timed_loads["shop"].terms
    for year in (2019, 2020):
        assert shape.at(datetime(year, 7, 16, 13, 30)) == 196 * 24 + 13.5


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        (SHAPE + "csvfile=absent.csv", "'absent.csv' is not a file"),
        (SHAPE + "csvfile=thousands.csv", "needs a number in column 1"),
        (SHAPE + "mult=(1 two 3 4)", "mult needs numbers"),
        (SHAPE + "mult=(1 nan 3 4)", "out of range"),
        ("New LoadShape.s npts=2 interval=0 mult=(1 2)", "a rising hour for each value"),
    ],
)
def test_a_shape_that_cannot_be_read_is_named_with_its_cause(tmp_path, shape, cause):
    save(tmp_path, '"1,200.5"\n', "thousands.csv")
    feeder = read(tmp_path, PLAIN + shape + SHOP)
    assert not feeder.timed_loads
    assert cause in notes(feeder)
