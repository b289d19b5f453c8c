"""What each column of a meter's export is: a time, a meter's name, a load, or none of these.

Three layouts come out as one. In each, a row has a time and labels, and each of its load columns
has a `Channel` and a time to add to the row's:

    wide         time, home 1, home 2, ...      the headings name the meters
    long         meter, time, kWh               the labels do
    a row a day  meter, date, 00:00, 00:30, ... the headings are times
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.header import Header
from feedersafe.inputs.headings import (
    Unit,
    column_key,
    lone_unit,
    power_unit,
    refuse_multiple,
    split_power_unit,
    words_of,
)
from feedersafe.inputs.numerals import is_number
from feedersafe.inputs.series.columns import Column, Kind, kind_of
from feedersafe.inputs.series.layout import Layout, columns_of, layout_of
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import DateHint, parse_stamp
from feedersafe.inputs.series.time_columns import repeats_time
from feedersafe.inputs.series.times import StampColumn, Times, past_midnight
from feedersafe.inputs.text import listed


class Flow(Enum):
    EXPORT = auto()
    GENERATION = auto()
    NET = auto()
    IMPORT = auto()
    USE = auto()


# In the order in which they decide: `Net generation` is a generation. E1, B1, GC, CL and GG are
# the names of Australian meters' channels.
_FLOWS = {
    Flow.EXPORT: {
        *("export", "exported", "exports", "received", "surplus", "injection", "returned"),
        *("feed", "feedin", "b1", "b2", "einspeisung", "injectie", "teruglevering"),
    },
    Flow.GENERATION: {
        *(
            "generation",
            "generated",
            "production",
            "produced",
            "solar",
            "pv",
            "gen",
            "gg",
            "erzeugung",
        ),
    },
    Flow.NET: {"net"},
    Flow.IMPORT: {
        *("import", "imported", "imports", "delivered", "offtake", "grid", "e1", "e2"),
        *("bezug", "netzbezug", "afname", "levering"),
    },
    Flow.USE: {
        *("usage", "consumption", "consumed", "use", "used", "energy", "load", "demand", "power"),
        *("aggregate", "mains", "global"),
        *("gc", "cl", "verbrauch", "verbruik", "consommation", "consumo"),
    },
}
_FLOW_WORDS = set().union(*_FLOWS.values())
_POWER_WORDS = {"load", "demand", "power"}
_TOTAL_WORDS = {"cumulative", "register", "reading", "total", "counter", "index", "zählerstand"}
# Parts of one meter's load. The second kind counts only beside a word such as `import`.
_TARIFF = re.compile(r"tariff\d?|(on|off|mid|super)?peak|off|mid|shoulder|general|controlled|gross")
_SHORT_TARIFF = re.compile(r"[teb]\d|day|night|dag|nacht|gc|cl|[hn]t")
# These say nothing of whose load it is.
_PLAIN_WORDS = {
    *("value", "values", "read", "volume", "quantity", "amount", "interval", "meter", "wert"),
    "valeur",
    *("electric", "electricity", "elec", "active", "real", "average", "avg", "mean", "actual"),
    *("hh", "per", "half", "hour", "hourly", "from", "to", "of", "the", "in", "on", "supply"),
}
_OTHER_WORDS = {
    *("cost", "costs", "price", "charge", "charges", "rate", "bill", "tax", "credit", "kosten"),
    *("temperature", "temp", "outdoor", "weather", "humidity", "wind", "irradiance", "radiation"),
    *("voltage", "current", "frequency", "factor", "pf", "reactive", "apparent", "q1", "k1"),
    *("gas", "co2", "carbon", "emissions", "max", "maximum", "min", "minimum", "forecast"),
    *("zip", "postcode", "latitude", "longitude", "lat", "lon", "capacity", "multiplier"),
    *("duration", "length", "quality", "status", "flag", "type", "code", "channel", "version"),
    *("notes", "note", "remarks", "comment", "comments", "description", "estimated", "event"),
    *("weekday", "weekend", "holiday", "season", "week", "dst", "offset", "count"),
}
# A home's own heading may have these too, if it also has a unit.
_NUMBER_WORDS = {"id", "uid", "number", "serial", "key"}
_HOME_WORDS = "home|house|household|customer|consumer|account|premises?|site|building|bldg|device"
# The likeliest first: a control group's file names its homes in a column `meter`.
_METER_NAMES = [
    re.compile(f"({names})(u?id|no|nr|number|num|name|code|identifier|key)?")
    for names in (
        "meter",
        "esi|mprn|mpan|nmi|ean|cups|pod|icp|lcl|data|(service|usage|metering)(delivery)?point|s[dp]p?|sa",
        "meterserial|serial|zählpunkt|zähler",
        _HOME_WORDS,
        "id|name|user|client|entity",
    )
]
_CHANNEL_WORDS = {"channel", "register", "direction", "flow", "suffix", "commodity", "fuel"}
_CHANNEL_WORDS |= {"type", "category", "kind", "variable", "measurement", "resource"}
_NO_CHANNEL = re.compile(f"{_HOME_WORDS}|rate|tariff|day|meter|plan")
_CLOCK = re.compile(r"(?i)(\d?\d):(\d\d(?::\d\d)?(?: ?[ap]m)?)|hr(\d\d)(\d\d)")
_NUMBERED = re.compile(
    r"(h|hh|he|hb|hr|hour(ending)?|i|int|interval|p|period|v|k?wh?|)(\d+)(k?wh?)?"
)
_INTERVALS_IN_A_DAY = (288, 144, 96, 48, 24)


class Channel(NamedTuple):
    """What a column measures, or the rows with one label."""

    owner: str = ""
    #: None if nothing says which way it flows, as in `home_1`.
    flow: Flow | None = None
    tariff: str = ""
    unit: Unit | None = None
    #: Whether its name says that it may be a running total.
    may_be_total: bool = False
    #: Whether it is called a power, or has only a home's name. `Usage` and `value` may be energy.
    may_be_kw: bool = True


@dataclass(frozen=True)
class MeterLayout:
    #: Its `values` are the columns of loads.
    table: Layout
    channels: tuple[Channel, ...]
    meter: Column | None
    #: Columns that say what a row measures, such as an import or an export.
    kinds: tuple[Column, ...]
    unit_column: int | None
    #: For each column of loads, if their headings are times.
    heading_times: Times | None
    passed_over: tuple[str, ...]

    @property
    def labels(self) -> list[int]:
        columns = [column.index for column in (self.meter, *self.kinds) if column]
        return columns + ([] if self.unit_column is None else [self.unit_column])

    def labelled(self, channel: Channel, cells: Sequence[str]) -> Channel | None:
        """A column's channel in a row whose `labels` hold these cells. None if it is no load."""
        texts = dict(zip(self.labels, map(str.strip, cells), strict=True))
        if self.meter:
            channel = channel._replace(owner=meter_name(texts[self.meter.index]))
        if self.unit_column is not None:
            text, first = texts[self.unit_column], self.table.values[0]
            unit = lone_unit(text) if text else self.table.header.stated_unit(first.index)
            if not _is_load_unit(unit):
                return None
            channel = channel._replace(unit=channel.unit or unit)
        text = " ".join(texts[column.index] for column in self.kinds)
        if (kind := _channel(text, _OTHER_WORDS - {"estimated"})) is None:
            return None
        channel = channel._replace(unit=channel.unit or kind.unit)
        if kind.flow and channel.flow in (None, Flow.USE):
            tariff, may_be_kw = kind.tariff or channel.tariff, kind.may_be_kw
            return channel._replace(flow=kind.flow, tariff=tariff, may_be_kw=may_be_kw)
        return channel


def meter_name(cell: str) -> str:
    """Without the marks that keep a spreadsheet from taking a long number for a figure."""
    return cell.strip().removeprefix("'").removeprefix("=").strip('"').removesuffix(".0")


def signs(channels: Sequence[Channel]) -> list[int]:
    """How one meter's channels add up to its load: 1, -1, or 0 for one that adds nothing new."""
    has_energy = any(c.unit and c.unit.quantity == "energy" and _is_drawn(c) for c in channels)
    usable = [c for c in channels if not (has_energy and c.unit and c.unit.quantity == "power")]
    flows = {channel.flow for channel in usable}
    drawn: set[Flow | None]
    against: tuple[Flow, ...]
    if Flow.NET in flows:
        drawn, against = {Flow.NET}, ()
    elif Flow.IMPORT in flows:
        drawn, against = {Flow.IMPORT}, (Flow.EXPORT, Flow.GENERATION)
    else:
        drawn, against = {Flow.USE, None}, (Flow.GENERATION, Flow.EXPORT)
    given = [flow for flow in against if flow in flows][:1]
    return [(c in usable) * ((c.flow in drawn) - (c.flow in given)) for c in channels]


def meter_layout(header: Header, column: str | None, hint: DateHint, setting: str) -> MeterLayout:
    """`column` names the load where several could be it, and `setting` is how a user gives it."""
    columns = columns_of(header)
    timed, heading_times = _timed_columns(columns, hint, header.place)
    taken = {each.index for each in timed}
    others = [each for each in columns if each.index not in taken]
    meter = _meter_column(others, has_loads=bool(timed))
    others = [each for each in others if each is not meter]
    table = layout_of(header, others, _row_times(others) if heading_times else None)
    if not table.time and not heading_times:
        raise InputError(
            f"{header.place}: has no column of times; add one called time, or time_s for seconds"
        )
    taken = {*(each.index for each in table.time), *header.unit_columns}
    others = [each for each in others if each.index not in taken]
    kinds = tuple(each for each in others if _tells_the_channel(each))
    others = [each for each in others if each not in kinds and _may_hold_loads(each)]
    if others and all(len(c.headings) > 1 and is_number(c.headings[-1]) for c in others):
        raise InputError(f"{header.place}: has loads, but its time cannot be read")
    if timed:
        is_energy = bool(_FLOW_WORDS - _POWER_WORDS & {*timed[0].words})
        loads = {c: Channel(unit=power_unit(c.name), may_be_kw=not is_energy) for c in timed}
    elif column is not None:
        chosen = replace(table, values=(*others,)).named(column)
        loads = {chosen: Channel(unit=power_unit(chosen.name), may_be_total=True, may_be_kw=False)}
    else:
        loads = _loads(others, header.place, one_meter=meter is not None, setting=setting)
    header.refuse_two_units({each.index: channel.unit for each, channel in loads.items()})
    unit_column = header.unit_column(next(iter(loads)).index)
    for each, channel in loads.items():
        refuse_multiple(header.place, each.name)
        if channel.unit is None and unit_column is None:
            loads[each] = channel._replace(unit=header.stated_unit(each.index, "power", "energy"))
    passed_over = tuple(each.name for each in others if each not in loads and each.sample)
    table = replace(table, values=(*loads,))
    return MeterLayout(
        table, (*loads.values(),), meter, kinds, unit_column, heading_times, passed_over
    )


def _channel(text: str, other_words: set[str] = _OTHER_WORDS) -> Channel | None:
    """What a heading or a label says is measured. None if it is no load."""
    unit = power_unit(text)
    words = [word for word in words_of(text) if not (unit and lone_unit(word) == unit)]
    is_temperature = re.search(r"(?i)[(\[] ?(°|deg ?)?[cf][)\]]|°|_deg[cf]$", text)
    is_other = other_words & {*words} or (_NUMBER_WORDS & {*words} and not unit)
    if (unit and not _is_load_unit(unit)) or is_temperature or is_other:
        return None
    flow = next((flow for flow, own in _FLOWS.items() if own & {*words}), None)
    tariff = [
        word
        for word in words
        if _TARIFF.fullmatch(word) or (flow and _SHORT_TARIFF.fullmatch(word))
    ]
    known = _FLOW_WORDS | _TOTAL_WORDS | _PLAIN_WORDS | {*tariff}
    owner = " ".join(word for word in words if word not in known)
    may_be_kw = bool(_POWER_WORDS & {*words}) or not words or (bool(owner) and flow is None)
    return Channel(owner, flow, " ".join(tariff), unit, bool(_TOTAL_WORDS & {*words}), may_be_kw)


def _is_load_unit(unit: Unit | None) -> bool:
    return unit is not None and unit.quantity in ("power", "energy")


def _is_drawn(channel: Channel) -> bool:
    return channel.flow not in (Flow.EXPORT, Flow.GENERATION)


def _may_hold_loads(column: Column) -> bool:
    """A column of loads with spoilt cells may look like one of text. It must not be lost."""
    if column.kind == Kind.EMPTY:
        return bool(column.headings)
    is_spoilt = _is_load_unit(power_unit(column.name)) and column.cells[0][:1].isdigit()
    has_figures = bool(column.sample) or is_spoilt
    return column.kind in (Kind.NUMBER, Kind.TEXT) and has_figures and not repeats_time(column)


def _loads(
    columns: list[Column], place: str, *, one_meter: bool, setting: str
) -> dict[Column, Channel]:
    found = {c: channel for c in columns if (channel := _channel(" ".join(c.headings)))}
    # Beside a column that says it is a load, one that says nothing is not known to be one.
    said = {c: ch for c, ch in found.items() if ch.unit or (ch.flow and not ch.owner)}
    if any(map(_is_drawn, said.values())):
        found = {c: ch for c, ch in found.items() if c in said or _names_a_home(c)}
    if any(ch.owner for ch in found.values()):  # The homes' total is no home.
        found = {
            c: ch
            for c, ch in found.items()
            if ch.owner or not {"total", "sum", "aggregate"} & {*c.words}
        }
    if one_meter:  # A heading that is no word for a load is then no home's name either.
        found = {
            c: ch._replace(may_be_kw=ch.may_be_kw and bool(ch.flow)) for c, ch in found.items()
        }
    owners = {ch.owner for c, ch in found.items() if _is_drawn(ch) and c.headings}
    is_one = one_meter or len(owners) == 1 or "" in owners
    by_owner: dict[str, dict[Column, Channel]] = defaultdict(dict)
    for each, channel in found.items():
        by_owner["" if is_one else channel.owner or each.name][each] = channel
    loads: dict[Column, Channel] = {}
    for group in by_owner.values():
        if any(map(_is_drawn, group.values())):
            loads |= _one_meters(group, place, setting)
    if not loads:
        raise InputError(
            f"{place}: has no column of loads among {listed(c.name for c in columns)}; head it "
            f"kWh or kW, or name it with {setting}"
        )
    return {each: loads[each] for each in columns if each in loads}


def _one_meters(group: dict[Column, Channel], place: str, setting: str) -> dict[Column, Channel]:
    """Its columns that count, each with the meter's name."""
    used = {
        c: ch for (c, ch), sign in zip(group.items(), signs([*group.values()]), strict=True) if sign
    }
    # Tariffs add up to the load, unless a column of unknown meaning stands beside them.
    adds_up = all(ch.tariff or ch.flow or not ch.owner for ch in used.values())
    by_role: dict[tuple[bool, str], list[Column]] = defaultdict(list)
    for column, channel in used.items():
        by_role[_is_drawn(channel), channel.tariff if adds_up else ""].append(column)
    chosen = []
    for rivals in by_role.values():
        rivals = [c for c in rivals if c.sample] or rivals
        rivals = [c for c in rivals if not used[c].may_be_total] or rivals
        if len(rivals) > 1:
            raise InputError(
                f"{place}: which of {listed(c.name for c in rivals)} is the home's load? Name it "
                f"with {setting}. If each is a home of its own, put its name in its heading"
            )
        chosen += rivals
    # A total over the tariffs stands for them.
    whole = {is_drawn for is_drawn, tariff in by_role if not tariff}
    chosen = [c for c in chosen if not used[c].tariff or _is_drawn(used[c]) not in whole]
    first = next(column for column in chosen if _is_drawn(used[column]))
    name = _without_unit(first.name) if used[first].owner or not first.headings else ""
    return {column: used[column]._replace(owner=name) for column in chosen}


def _without_unit(heading: str) -> str:
    bare = re.sub(r"(?i)[ _-]*[(\[]?(?<![a-z])[km]?wh?[)\]]?$", "", heading)
    return bare if split_power_unit(heading)[1] and bare else heading


def _names_a_home(column: Column) -> bool:
    return bool(re.fullmatch(rf"({_HOME_WORDS}|meter)\d+", column_key(column.name)))


def _meter_column(columns: list[Column], *, has_loads: bool) -> Column | None:
    """A column `home` of whole numbers names meters only if another column says it has loads."""
    channels = {column: _channel(column.name) for column in columns if column.kind == Kind.NUMBER}
    loads = {
        c for c, channel in channels.items() if channel and (channel.unit or not channel.owner)
    }
    for pattern in _METER_NAMES:
        for column in (c for c in columns if pattern.fullmatch(column_key(c.name)) and c.cells[0]):
            if column.kind != Kind.NUMBER:
                return column
            counts_rows = column.rises and len({*column.cells}) == len(column.cells)
            is_index = column_key(column.name) == "id" and counts_rows
            is_whole = all(number.is_integer() for number in column.sample)
            if is_whole and not is_index and (has_loads or loads - {column}):
                return column
    return None


def _tells_the_channel(column: Column) -> bool:
    if column.kind != Kind.TEXT or column.sample or any(map(_NO_CHANNEL.fullmatch, column.words)):
        return False
    names_both = any(word in _FLOW_WORDS for word in column.words[:1]) and len(column.words) > 1
    flows = {channel.flow for cell in {*column.cells} if (channel := _channel(cell))}
    holds_both = bool(flows & {Flow.EXPORT, Flow.GENERATION} and flows & {Flow.IMPORT, Flow.USE})
    return bool(_CHANNEL_WORDS & {*column.words}) or names_both or holds_both


def _timed_columns(
    columns: list[Column], hint: DateHint, place: str
) -> tuple[list[Column], Times | None]:
    """Those whose headings are dates, times of day or numbered intervals, with their starts.

    Columns for the 25th hour of the day on which the clocks go back are not among them.
    """
    numbers = [c for c in columns if c.kind in (Kind.NUMBER, Kind.EMPTY) and c.headings]
    dated = [c for c in numbers if kind_of(c.headings[-1]) in (Kind.DATE, Kind.DATE_AND_CLOCK)]
    if len(dated) > 1:
        stamps = StampColumn()
        stamps.extend([column.headings[-1] for column in dated])
        return dated, stamps.times(hint, place)
    clocks = {
        column: stamp.clock_s
        for column in numbers
        if (found := _CLOCK.search(column.name))
        and (stamp := parse_stamp(":".join(filter(None, found.groups()))))
    }
    if len(clocks) > 3:
        starts_s = _starts_s(np.array([*clocks.values()], float))
        starts_s = starts_s[starts_s < DAY_S]
        return [*clocks][: len(starts_s)], Times("time of day", starts_s)
    numbered = [c for c in numbers if _NUMBERED.fullmatch(column_key(c.name))]
    counts = [n for n in _INTERVALS_IN_A_DAY if len(numbered) in (n, n + n // 24)]
    if counts and any(_holds_dates(column) for column in columns):
        return numbered[: counts[0]], Times("time of day", np.arange(counts[0]) * DAY_S / counts[0])
    return [], None


def _starts_s(clocks_s: Floats) -> Floats:
    """Headings from 0:30 to 24:00 are the intervals' ends."""
    clocks_s = past_midnight(clocks_s)
    step_s = clocks_s[1] - clocks_s[0]
    return clocks_s - step_s if clocks_s[-1] >= DAY_S - 60 and clocks_s[0] > 0 else clocks_s


def _holds_dates(column: Column) -> bool:
    if column.kind == Kind.DATE_AND_CLOCK:
        return all((stamp := parse_stamp(cell)) and not stamp.clock_s for cell in column.cells)
    return column.kind == Kind.DATE or (column.kind == Kind.NUMBER and "date" in column.words)


def _row_times(columns: list[Column]) -> tuple[Column, ...]:
    """Where the headings are times: the column of dates, or of times of day, if there is one."""
    dates = [replace(column, part="date") for column in columns if _holds_dates(column)]
    return tuple((dates + [column for column in columns if column.kind == Kind.CLOCK])[:1])
