"""A GridLAB-D model's buses, what reaches them from the source, and the script being written."""

import math
from collections import deque
from dataclasses import dataclass, field

from feedersafe.feeder.commands import SafeNames
from feedersafe.feeder.glm.objects import Object, ParsedFile
from feedersafe.feeder.glm.vocabulary import LINKS, NODES, SWITCHES, TRIPLEX_NODES
from feedersafe.feeder.model import Branch, Capacitor, Regulator
from feedersafe.feeder.notes import PLAUSIBLE_PU, Notes
from feedersafe.feeder.profiles import Profile

_STATES = {"CLOSED": "CLOSED", "OPEN": "OPEN", "GOOD": "CLOSED", "BLOWN": "OPEN"}
_STATES |= {"1": "CLOSED", "0": "OPEN"}
CENTRE_TAPPED = "SINGLE_PHASE_CENTER_TAPPED"
_CONNECTIONS = ("WYE_WYE", "DELTA_DELTA", "DELTA_GWYE", "SINGLE_PHASE", CENTRE_TAPPED)


@dataclass(eq=False, slots=True)
class Bus:
    """A node together with all the nodes that have it as their `parent`."""

    name: str
    top: Object
    split_phase: bool
    #: The primary phases that reach it. A split-phase bus has the one that feeds its transformer.
    phases: str = ""
    #: Volts to ground, from the source's voltage and the transformers' ratios.
    unloaded_v: float = 0.0
    #: Its nominal volts to ground.
    base_v: float = 0.0
    links: list["Link"] = field(default_factory=list)

    def terminal(self, phases: str) -> str:
        nodes = "12" if self.split_phase else [str(node_of(phase)) for phase in phases]
        return ".".join([self.name, *nodes])


@dataclass(eq=False, slots=True)
class Link:
    item: Object
    first: Bus
    second: Bus
    closed_phases: str
    #: The closed phases that the source reaches, and whether it reaches `second` first.
    phases: str = ""
    backwards: bool = False

    @property
    def ends(self) -> tuple[Bus, Bus]:
        """Upstream, then downstream."""
        return (self.second, self.first) if self.backwards else (self.first, self.second)


def node_of(phase: str) -> int:
    return "ABC".index(phase) + 1


def live_phases(letters: str) -> str:
    return "".join(phase for phase in "ABC" if phase in letters)


def is_closed(item: Object, key: str, default: str = "CLOSED") -> bool:
    return item.choice(key, _STATES, default) == "CLOSED"


def connection_of(configuration: Object) -> str:
    numbered = {str(number): name for number, name in enumerate(_CONNECTIONS, 1)}
    return configuration.choice("connect_type", {name: name for name in _CONNECTIONS} | numbered)


def _nominal_v(bus: Bus, written_v: list[float]) -> float:
    """The first nominal voltage that fits. Files often give one from line to line, or none.

    If none fits, the node's own stands, so that a wrong ratio shows in the result.
    """
    declared_v = bus.top.size("nominal_voltage", "V", 0)
    if bus.split_phase:
        # Files give a 120 V service as much as 125 V, for the drop along it.
        choices = [120.0 if 120 < declared_v <= 125 else declared_v, 120.0]
    else:
        choices = [declared_v, declared_v / math.sqrt(3)] if declared_v else written_v
    fitting = (volts for volts in choices if abs(volts / bus.unloaded_v - 1) < 0.15)
    return next(fitting, declared_v or bus.unloaded_v)


class Circuit:
    def __init__(self, model: ParsedFile, notes: Notes) -> None:
        self.model = model
        self.notes = notes
        self.names = SafeNames()
        self.script: list[str] = []
        self.timed_loads: dict[str, Profile] = {}
        self.branches: list[Branch] = []
        self.regulators: list[Regulator] = []
        self.capacitors: list[Capacitor] = []
        settings = model.settings
        self.frequency_hz = settings.positive("nominal_frequency", "Hz", 60) if settings else 60.0
        self.bus_of: dict[Object, Bus] = {}
        bus_names = SafeNames()
        for item in model.objects:
            if item.kind in NODES:
                self._join_to_parent(item, bus_names)
        self.links = [self._link(item) for item in model.objects if item.kind in LINKS]

    def energise(self, source: Bus, phases: str, volts: float) -> None:
        """Follow each phase out from the source. What it never reaches keeps no phases."""
        source.phases, source.unloaded_v = phases, volts
        source.base_v = _nominal_v(source, [])
        queue = deque([source])
        while queue:
            bus = queue.popleft()
            for link in bus.links:
                reached = "".join(phase for phase in link.closed_phases if phase in bus.phases)
                if all(phase in link.phases for phase in reached):
                    continue
                if not link.phases:
                    link.backwards = bus is link.second
                link.phases = live_phases(link.phases + reached)
                far = link.first if bus is link.second else link.second
                far.phases = live_phases(far.phases + reached)
                if not far.base_v:
                    self._carry_voltage(link, bus, far)
                queue.append(far)

    def _carry_voltage(self, link: Link, near: Bus, far: Bus) -> None:
        """Of a transformer's written voltages, GridLAB-D takes only their ratio."""
        if link.item.kind != "transformer":
            far.unloaded_v, far.base_v = near.unloaded_v, near.base_v
            return
        setup = self.model.required(link.item, "configuration", ["transformer_configuration"])
        near_v, far_v = (
            setup.positive(f"{side}_voltage", "V") for side in ("primary", "secondary")
        )
        if near is link.second:
            near_v, far_v = far_v, near_v
        far.unloaded_v = near.unloaded_v * far_v / near_v
        far.base_v = _nominal_v(far, [far_v / math.sqrt(3), far_v])
        if far.base_v == near.base_v and abs(far_v / near_v - 1) > PLAUSIBLE_PU:
            far.base_v = min(
                (far_v / math.sqrt(3), far_v, 120.0), key=lambda volts: abs(volts - far.unloaded_v)
            )
            message = "a nominal_voltage left at the primary's is taken as the transformer's own"
            self.notes.add(far.top.place, message, far.top.name, f"{far.base_v:.0f} V")
        if (
            abs(near.unloaded_v / near.base_v - 1)
            <= PLAUSIBLE_PU
            < abs(far.unloaded_v / far.base_v - 1)
        ):
            message = "these transformers' ratios do not give the nominal voltage beyond them"
            because = f"{far.top.name} gets {far.unloaded_v:.0f} V for {far.base_v:.0f} V"
            self.notes.add(setup.place, message, link.item.name, because)

    def _join_to_parent(self, item: Object, names: SafeNames) -> None:
        family: dict[Object, None] = {}
        top = item
        while top not in self.bus_of:
            if top in family:
                raise top.error("is its own ancestor. Remove one `parent`", "parent")
            family[top] = None
            if parent := self.model.optional(top, "parent", NODES):
                top = parent
            else:
                self.bus_of[top] = Bus(names.make(top.name), top, top.kind in TRIPLEX_NODES)
        for member in family:
            if (member.kind in TRIPLEX_NODES) != self.bus_of[top].split_phase:
                raise member.error(f"is a {member.kind}, so its parent cannot be a {top.kind}")
            self.bus_of[member] = self.bus_of[top]

    def _link(self, item: Object) -> Link:
        first, second = (
            self.bus_of[self.model.required(item, end, NODES)] for end in ("from", "to")
        )
        if first is second:
            raise item.error("starts and ends at the same bus")
        phases = live_phases(item.phases())
        if not phases:
            raise item.error("has none of the phases A, B and C", "phases")
        if not is_closed(item, "status"):
            phases = ""
        elif item.kind in SWITCHES:
            key = "phase_{}_status" if item.kind == "fuse" else "phase_{}_state"
            phases = "".join(phase for phase in phases if is_closed(item, key.format(phase)))
        link = Link(item, first, second, phases)
        first.links.append(link)
        second.links.append(link)
        return link
