"""The operator's model of its feeder. Its state estimator and its controller share one."""

from contextlib import suppress
from dataclasses import dataclass
from weakref import finalize

import numpy as np

from feedersafe.errors import PowerFlowError
from feedersafe.feeder.sources import collector_paused
from feedersafe.powerflow import Linearisation, Measurement, Network
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.radial import RadialModel, Sections
from operator_server.territory import Territory


@dataclass(frozen=True)
class FeederModel:
    """The feeder's limits, its tree, and its sensitivities with the fleet at its usual load.

    Nothing in it changes, so any number of users and passes may share it.
    """

    limits: Limits
    sections: Sections
    #: The power flow's exact derivative, and the same kept on the tree.
    exact: Linearisation
    radial: RadialModel

    def at(self, territory: Territory, tick: int, controls: Measurement) -> "FeederModel":
        """For the loads and the PV of another time, with the taps and capacitors as they stand."""
        network = Network(territory.feeder)
        network.set_controls(controls.taps, controls.closed)
        network.set_time(territory.time_at(tick))
        return _linearised(territory, network, self.sections, tick)


_models: dict[int, FeederModel] = {}


def feeder_model(territory: Territory) -> FeederModel:
    """The model at no special time. It is built once for each territory."""
    if id(territory) not in _models:
        with collector_paused():
            network = Network(territory.feeder)
            network.settle(territory.meter_kva(None, territory.usual_devices_kw))
            sections = Sections(territory.feeder, network.points)
            _models[id(territory)] = _linearised(territory, network, sections, None)
        finalize(territory, _models.pop, id(territory))
    return _models[id(territory)]


def _linearised(
    territory: Territory, network: Network, sections: Sections, tick: int | None
) -> FeederModel:
    exact = _derivative(territory, network, tick)
    homes = np.bincount(territory.device_meters, minlength=len(territory.feeder.meters))
    limits = territory.limits(network.points)
    return FeederModel(
        limits, sections, exact, RadialModel(sections, exact, np.maximum(homes, 1.0))
    )


def _derivative(territory: Territory, network: Network, tick: int | None) -> Linearisation:
    """At the fleet's usual load, or with no device running if the feeder cannot carry that."""
    usual_kw = territory.usual_devices_kw
    with suppress(PowerFlowError):
        return network.linearise(territory.meter_kva(tick, usual_kw), territory.power_factor)
    return network.linearise(territory.meter_kva(tick, 0 * usual_kw), territory.power_factor)
