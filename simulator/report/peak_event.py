"""A run's peak event, beside the usual way and no control."""

from collections.abc import Callable
from dataclasses import dataclass

from simulator.engine.peak_event import setback_c
from simulator.engine.run import Run
from simulator.report import words
from simulator.report.page import Table, Tile
from simulator.report.passes import passes

#: Each figure of a summary's `event`, with its label and its spelling.
_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "shed_kw": ("Shed, kW", "{:z,.0f}".format),
    "shed_pct": ("Shed, of the power with no control", "{:z.1f} %".format),
    "shed_kw_per_home": ("Shed for each home, kW", "{:z.2f}".format),
    "least_shed_pct": ("Shed in the worst 5 minutes", "{:z.1f} %".format),
    "water_heaters_shed_pct": ("Shed of the water heaters' power", "{:z.1f} %".format),
    "cold_water_pct": ("Water too cold, of the taps' litres", "{:.2f} %".format),
    "snapback_kw": ("Snapback: the most over no control afterwards, kW", "{:z,.0f}".format),
    "new_peak_pct": ("Highest 5 minutes, against no control's", "{:+z.1f} %".format),
    "overrides_pct": ("Homes whose occupants overrode", "{:.1f} %".format),
    "median_warmth_c": ("Worst 15 minutes off the setpoint, median home, °C", "{:.1f}".format),
    "worst_warmth_c": ("Worst 15 minutes off the setpoint, worst home, °C", "{:.1f}".format),
    "harm": ("Harm, p.u. × s", words.harm),
    "energy_kwh": ("Added energy, kWh", "{:+z,.0f}".format),
    "unrecovered_c": ("Still to recover at the run's end, °C", "{:z.1f}".format),
}
#: These say nothing of a run with no heating or cooling.
_OF_THERMOSTATS = ("overrides_pct", "median_warmth_c", "worst_warmth_c", "unrecovered_c")


@dataclass(frozen=True)
class EventPart:
    #: These take the place of the tiles about regulation.
    tiles: list[Tile]
    table: Table
    #: What the reader must know before trusting the figures.
    notices: list[str]

    @classmethod
    def of(cls, run: Run) -> "EventPart | None":
        """None with no event, or if the run stopped before its end."""
        event = run.summary["event"]
        if not event or not event["controlled"]:
            return None
        idle = run.case.population.idle
        names = [
            n for n in _ROWS if n in event["controlled"] and not (idle and n in _OF_THERMOSTATS)
        ]
        cells = {
            key: {
                name: words.ABSENT if (value := event[key][name]) is None else _ROWS[name][1](value)
                for name in names
            }
            for key in passes(run)
            if event.get(key)
        }

        def tile(label: str, name: str, detail: str) -> Tile:
            usual = f"; {cells['usual'][name]} the usual way" if "usual" in cells else ""
            return Tile(label, cells["controlled"][name], detail + usual)

        length = words.duration(event["end_s"] - event["start_s"])
        tiles = [
            tile("Shed, kW", "shed_kw", f"for {length}"),
            tile("Shed", "shed_pct", "of the fleet's power"),
            tile("Shed for each home, kW", "shed_kw_per_home", "over all enrolled homes"),
            *([] if idle else [tile("Occupants' overrides", "overrides_pct", "of homes")]),
            tile("Snapback, kW", "snapback_kw", "over no control"),
            tile("New peak", "new_peak_pct", "against no control's peak"),
        ]
        if not idle:
            own = cells["controlled"]
            label = "Coldest, °C" if run.case.population.heating else "Warmest, °C"
            detail = f"off the setpoint in the median home; {own['worst_warmth_c']} in the worst"
            tiles.append(Tile(label, own["median_warmth_c"], detail))
        if verified := event["verified"]:
            detail = "90 % interval {low_kw:z,.0f} to {high_kw:z,.0f}".format_map(verified)
            detail += f", against {words.count(event['control_homes'], 'home')} left out"
            tiles.append(Tile("Shed by the meters, kW", f"{verified['shed_kw']:z,.0f}", detail))
        way = "down" if run.case.population.heating else "up"
        moves = [f"every setpoint goes {way} by {setback_c(run.case):g} °C"] * (not idle)
        moves += ["every water heater is cut off"] * bool(run.case.heaters)
        caption = (
            f"The event starts after {words.duration(event['start_s'])} and lasts {length}. "
            f"In the usual way {' and '.join(moves)}. All come back at once, with no operator."
        )
        rows = [(_ROWS[name][0], *(c[name] for c in cells.values())) for name in names]
        headings = ("", *(passes(run)[key].label for key in cells))
        notices = [f"{note[0].upper()}{note[1:]}." for note in run.event_notes]
        return cls(tiles, Table("The peak event", headings, rows, (1, 2, 3), caption), notices)
