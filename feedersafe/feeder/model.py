"""A feeder, whatever file it came from. Plain data: it can be pickled, compared and replaced."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from feedersafe.feeder.profiles import Profile, Term

BranchKind = Literal["line", "triplex", "transformer", "regulator", "switch", "reactor"]

#: The planning load that stands for one house.
HOUSE_KVA = 2.7


def houses_for(planning_kva: complex) -> int:
    """How many houses a planning load stands for. Net generation stands for none."""
    return round(abs(planning_kva) / HOUSE_KVA) if planning_kva.real > 0 else 0


def is_generation(load: Profile) -> bool:
    """Whether a load is negative, as models often write PV."""
    return load.kva.real < 0


@dataclass(frozen=True)
class Meter:
    """A residential service point. Its load is not in the feeder's script: callers supply it."""

    name: str
    bus: str
    #: Two nodes carry a load between them (the legs of a split-phase service); one node carries
    #: it to `neutral`. The meter's voltage is their mean magnitude to `neutral`, over `base_v`.
    nodes: tuple[int, ...]
    base_v: float
    planning_kva: complex
    houses: int
    #: The model's load through time, if it varies. `planning_kva` is that with no time given.
    terms: tuple[Term, ...] = ()
    #: What it draws besides its houses. None is nothing, or the model's load if it has no house.
    rest: Profile | None = None
    #: The homes in `rest`, which have air conditioners but no thermostat of ours.
    unseen_homes: int = 0
    #: The file's own voltage base, where that is not the service's nominal `base_v`.
    file_base_v: float | None = None
    #: The kW that its loads draw at their voltage in the file's own solution, over their nominal.
    drawn_share: float = 1.0
    #: The node of its bus that is the neutral conductor of a four-wire feeder. 0 is ground.
    neutral: int = 0
    #: The model's loads that make it up, by name, unless it is a single load of its own name.
    loads: tuple[tuple[str, Profile], ...] = ()
    #: The part of the model's load that is homes, if only some of `loads` are.
    homes_part: Profile | None = None

    @property
    def model_load(self) -> Profile:
        return Profile(self.planning_kva, self.terms)

    @property
    def homes_load(self) -> Profile:
        return self.homes_part or self.model_load


@dataclass(frozen=True)
class Branch:
    """A series element, pointing away from the source."""

    name: str
    kind: BranchKind
    #: OpenDSS's names for it, such as `Line.b12`. A bank of single-phase units has several.
    elements: tuple[str, ...]
    from_bus: str
    to_bus: str
    #: The primary phases that it carries, in order, such as `AC`.
    phases: str
    length_m: float = 0.0
    #: Amperes per conductor for a line, kVA in all for a transformer. None if the file has none.
    rating: float | None = None


@dataclass(frozen=True)
class Regulator:
    """One tap changer. A regulator whose phases move apart is one of these per phase."""

    name: str
    element: str
    winding: int
    #: Where the voltage is sensed.
    bus: str
    node: int
    #: The band, in primary volts to ground.
    low_v: float
    high_v: float
    step_pu: float
    min_tap: int
    max_tap: int
    tap: int
    #: How long the voltage must stay outside the band before the first step, then between steps.
    delay_s: float
    tap_delay_s: float
    #: Line drop compensation: the sensed voltage is |V - I × this|, in primary ohms.
    compensation_ohm: complex = 0j


@dataclass(frozen=True)
class Capacitor:
    """One switched unit. A bank whose phases switch apart is one of these per phase."""

    name: str
    element: str
    bus: str
    node: int
    closed: bool
    #: `voltage` closes below `low` and opens above `high`, in primary volts at `bus` and `node`.
    #: `kvar` closes above `high` and opens below `low`, in the flow into `watched_element`.
    control: Literal["fixed", "voltage", "kvar"] = "fixed"
    low: float = 0.0
    high: float = 0.0
    delay_s: float = 0.0
    watched_element: str | None = None
    #: The node that a single-phase unit is connected to, when `bus` is its own bus. It differs
    #: from `node` where one phase's voltage switches the whole bank.
    own_node: int | None = None


@dataclass(frozen=True)
class Device:
    """A real thermostat from the user's list."""

    name: str
    meter: str
    #: What the list gives of fleet.csv's numeric columns, such as `electric_kw`.
    parameters: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Feeder:
    name: str
    #: OpenDSS commands that build the network and the loads that are not homes, with no control
    #: element and no solve. They hold no text of the user's that could act as a command.
    script: tuple[str, ...]
    source_bus: str
    meters: tuple[Meter, ...]
    branches: tuple[Branch, ...]
    regulators: tuple[Regulator, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    #: Drawing positions by bus, for as many buses as have one.
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: What the user should know about how the file was read, such as missing ratings.
    notes: tuple[str, ...] = ()
    #: Empty, or one for each house: the first meter's houses, then the second's, and so on.
    devices: tuple[Device, ...] = ()
    #: Commands that add the meters' loads as the file models them. Empty where that is simply
    #: each `planning_kva` at constant power.
    own_loads: tuple[str, ...] = ()
    #: The loads that are not homes and stay in the script, as places to read a voltage.
    load_points: tuple[Meter, ...] = ()
    #: A factor on the impedance of some of the script's elements, which the power flow applies.
    impedance_scale: Mapping[str, float] = field(default_factory=dict)
    #: For an OpenDSS model, the whole of what is allowed of it, in order: with its own loads,
    #: controls, settings and solves.
    as_written: tuple[str, ...] = ()
    #: The script's loads that follow the time, PV and batteries included, by name in lower case.
    timed_loads: Mapping[str, Profile] = field(default_factory=dict)
    #: The least and most p.u. that its kind of service allows.
    voltage_limits_pu: tuple[float, float] = (0.95, 1.05)

    @cached_property
    def houses(self) -> int:
        return sum(meter.houses for meter in self.meters)

    @property
    def follows_time(self) -> bool:
        return bool(self.timed_loads) or any(meter.terms for meter in self.meters)

    def at_own_loads(self) -> "Feeder":
        """A copy that, solved at its meters' `planning_kva`, has exactly the file's loads."""
        if not self.own_loads:
            return self
        meters = tuple(replace(meter, planning_kva=0j) for meter in self.meters)
        return replace(self, script=self.script + self.own_loads, meters=meters, own_loads=())
