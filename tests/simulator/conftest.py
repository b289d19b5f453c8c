import pytest

from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case


@pytest.fixture(scope="package")
def run():
    """Ten minutes that break limits with no operator, under mode-count control."""
    case = Case.prepare(load_scenario(minutes=10, tracker="aggregate", safety="mode-count"))
    return simulate(case)
