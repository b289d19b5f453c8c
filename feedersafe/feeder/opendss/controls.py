"""OpenDSS's RegControl and CapControl, as regulators and capacitors that act through time."""

import math
from dataclasses import replace
from typing import Any

from feedersafe.feeder.model import Capacitor, Regulator
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss.engine import each_of
from feedersafe.feeder.opendss.network import bus_of, terminals
from feedersafe.feeder.opendss.objects import Objects

_NO_LIMIT_V = 1e7


class _Control:
    """One control's properties, as text."""

    def __init__(self, dss: Any, key: str, objects: Objects, notes: Notes) -> None:
        dss.Circuit.SetActiveElement(key)
        names = dss.Element.AllPropertyNames()
        self.values: dict[str, str] = {n.lower(): dss.Properties.Value(n).lower() for n in names}
        self.key, (self.name, self.place) = key, objects.defined[key]
        self.acts = self.flag("enabled") and int(dss.Solution.ControlMode()) >= 0
        self._notes = notes

    def number(self, name: str) -> float:
        try:
            value = float(self.values[name])
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.place.error(f"{self.key} needs a number for {name}")
        return value

    def flag(self, name: str) -> bool:
        return self.values[name].startswith(("y", "t"))

    def note(self, what: str) -> None:
        kind = self.key.partition(".")[0]
        self._notes.add(self.place, f"{kind}: {what} in `feeder solve` but not in a run", self.name)

    def sensed_node(self, nodes: list[int], phases: int) -> int:
        phase = self.values["ptphase"]
        if not phase.isdigit():
            if phases > 1:
                self.note(f"ptphase={phase} is followed")
            phase = "1"
        return nodes[min(max(int(phase), 1), phases) - 1]


def _controls(dss: Any, kind: str, objects: Objects, notes: Notes) -> list[_Control]:
    keys = [key for key in objects.defined if key.startswith(f"{kind}.")]
    return [_Control(dss, key, objects, notes) for key in keys]


def regulators(dss: Any, objects: Objects, notes: Notes) -> list[Regulator]:
    found: dict[str, Regulator] = {}
    for control in sorted(_controls(dss, "regcontrol", objects, notes), key=lambda c: not c.acts):
        element = f"transformer.{control.values['transformer']}"
        if element not in objects.defined:
            control.note("a control on anything but a Transformer acts")
        elif dss.Circuit.SetActiveElement(element) >= 0 and dss.CktElement.Enabled():
            found.setdefault(element, _regulator(dss, control, element))
    return list(found.values())


def _regulator(dss: Any, control: _Control, element: str) -> Regulator:
    transformers = dss.Transformers
    transformers.Name(element.partition(".")[2])
    buses, nodes = terminals(dss.CktElement)
    sensed, tapped = round(control.number("winding")), round(control.number("tapwinding"))
    if max(sensed, tapped) > len(buses):
        raise control.place.error(f"{control.key} names a winding that {element} does not have")
    phases = dss.CktElement.NumPhases()
    transformers.Wdg(sensed)
    ratio = control.number("remoteptratio" if control.values["bus"] else "ptratio")
    if transformers.IsDelta() or (phases == 1 and nodes[sensed - 1][1] in (1, 2, 3)):
        control.note("line-to-line voltage is sensed")
        ratio /= math.sqrt(3)
    if control.flag("inversetime"):
        control.note("inversetime is followed")
    two_way = control.flag("reversible") or control.flag("cogen")
    if two_way:
        control.note("a change in the direction of power is followed")
    # The settings for the direction that power has at the file's own loads.
    rev = "rev" if two_way and _kw_into(dss, sensed) > control.number("revthreshold") else ""
    turned = bool(rev) and not control.flag("cogen")
    if turned:
        transformers.Wdg(sensed)
        sensed_kv, sensed = transformers.kV(), 2 if sensed == 1 else 1
        transformers.Wdg(sensed)
        ratio *= transformers.kV() / sensed_kv
    for name in ("vlimit", "ldc_z"):
        if control.number(name):
            control.note(f"{name} is followed")
    transformers.Wdg(tapped)
    lowest, highest = transformers.MinTap(), transformers.MaxTap()
    if not 0 < lowest < highest < 10:
        raise control.place.error(f"{element} needs a mintap above 0 and below its maxtap")
    # A tap on the far winding raises the sensed voltage by going down.
    step_pu = (highest - lowest) / transformers.NumTaps() * (1 if tapped == sensed else -1)
    min_tap, max_tap = sorted(round((limit - 1) / step_pu) for limit in (lowest, highest))
    centre_v, width_v = (control.number(rev + name) * ratio for name in ("vreg", "band"))
    parked = turned and control.flag("revneutral")
    moves = control.acts and control.number("maxtapchange") > 0 and not parked
    volts = complex(control.number(f"{rev}r"), control.number(f"{rev}x"))
    # Turned round, OpenDSS still takes the current on the winding that it was given.
    volts *= -1 if turned else 1
    compensated = volts and not control.values["bus"] and control.number("ctprim")
    return Regulator(
        name=control.name,
        element=element,
        winding=tapped,
        bus=bus_of(control.values["bus"]) or buses[sensed - 1],
        node=control.sensed_node(nodes[sensed - 1], phases),
        low_v=centre_v - width_v / 2 if moves else 0,
        high_v=centre_v + width_v / 2 if moves else _NO_LIMIT_V,
        step_pu=step_pu,
        min_tap=min_tap,
        max_tap=max_tap,
        tap=round(min(max_tap, max(min_tap, (transformers.Tap() - 1) / step_pu))),
        delay_s=control.number("delay"),
        tap_delay_s=control.number("tapdelay"),
        compensation_ohm=volts * ratio / control.number("ctprim") if compensated else 0j,
    )


def _kw_into(dss: Any, winding: int) -> float:
    width = 2 * dss.CktElement.NumConductors()
    return float(sum(dss.CktElement.Powers()[(winding - 1) * width : winding * width : 2]))


def capacitors(dss: Any, objects: Objects, notes: Notes) -> list[Capacitor]:
    """The shunt capacitors, each as it stands once the file is solved."""
    controls = _controls(dss, "capcontrol", objects, notes)
    control_of = {control.values["capacitor"]: control for control in controls if control.acts}
    found = []
    for name in list(each_of(dss.Capacitors)):
        dss.Capacitors.Name(name)
        buses, nodes = terminals(dss.CktElement)
        if len(set(buses)) > 1:
            continue
        element, states = f"capacitor.{name.lower()}", list(dss.Capacitors.States())
        written, place = objects.defined.get(element, (name, None))
        if len(states) > 1:
            notes.add(place, "capacitors with steps are switched whole in a run", written)
        closed = any(states) and not dss.CktElement.IsOpen(1, 0)
        unit = Capacitor(written, element, buses[0], nodes[0][0], closed)
        control = control_of.get(name.lower())
        found.append(_controlled(dss, unit, control) if control else unit)
    return found


def _controlled(dss: Any, unit: Capacitor, control: _Control) -> Capacitor:
    delta, kind = dss.Capacitors.IsDelta(), control.values["type"]
    terminal, watched = round(control.number("terminal")), control.values["element"]
    if not (kind.startswith("volt") or (kind == "kvar" and terminal == 1)):
        control.note(f"type={kind} at terminal {terminal} switches")
        return unit
    if control.flag("voltoverride") and kind == "kvar":
        control.note("voltoverride is followed")
    on, off, delay_s = (control.number(name) for name in ("onsetting", "offsetting", "delay"))
    if kind == "kvar":
        return replace(
            unit, control="kvar", low=off, high=on, delay_s=delay_s, watched_element=watched
        )
    if dss.Circuit.SetActiveElement(watched) < 0 or not dss.CktElement.Enabled():
        raise control.place.error(f"{control.key} watches {watched}, which is not in service")
    buses, nodes = terminals(dss.CktElement)
    if terminal > len(buses):
        raise control.place.error(f"{control.key} names a terminal that {watched} does not have")
    ratio = control.number("ptratio") / (math.sqrt(3) if delta else 1)
    return replace(
        unit,
        control="voltage",
        bus=buses[terminal - 1],
        node=control.sensed_node(nodes[terminal - 1], dss.CktElement.NumPhases()),
        low=on * ratio,
        high=off * ratio,
        delay_s=delay_s,
    )
