"""A run's peak event, beside the usual way and no control."""

from collections.abc import Callable
from dataclasses import dataclass

from simulator.engine.peak_event import setback_c
from simulator.engine.run import Run
from simulator.report import words
from simulator.report.page import Table, Tile

#: Each figure of a summary's `event`, with its label and its spelling.
_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "shed_kw": ("Shed, kW", "{:z,.0f}".format),
    "shed_pct": ("Shed, of the power with no control", "{:z.1f} %".format),
    "least_shed_kw": ("Least shed in any 5 minutes, kW", "{:z,.0f}".format),
    "rebound_kw": ("Highest 5 minutes afterwards, kW", "{:,.0f}".format),
    "rebound_pct": ("Rebound, over the mean then with no control", "{:+z.1f} %".format),
    "harm": ("Harm, p.u. × s", words.harm),
    "energy_kwh": ("Added energy, kWh", "{:+z,.0f}".format),
    "beyond_range_c_h_per_home": ("Beyond the own range, °C × hours a home", "{:.2f}".format),
}
_COLUMNS = {"controlled": "This run", "usual": "The usual way", "uncontrolled": "No control"}


@dataclass(frozen=True)
class EventPart:
    #: These take the place of the tiles about regulation.
    tiles: list[Tile]
    table: Table

    @classmethod
    def of(cls, run: Run) -> "EventPart | None":
        """None with no event, or if the run stopped before its end."""
        event = run.summary["event"]
        if not event or not event["controlled"]:
            return None
        cells = {
            key: {
                name: words.ABSENT if (value := event[key][name]) is None else spell(value)
                for name, (_, spell) in _ROWS.items()
            }
            for key in _COLUMNS
            if event[key]
        }

        def tile(label: str, name: str, detail: str) -> Tile:
            usual = f"; {cells['usual'][name]} the usual way" if "usual" in cells else ""
            return Tile(label, cells["controlled"][name], detail + usual)

        length = words.duration(event["end_s"] - event["start_s"])
        tiles = [
            tile("Shed, kW", "shed_kw", f"for {length}"),
            tile("Shed", "shed_pct", "of the fleet's power"),
            tile("Rebound", "rebound_pct", "in the highest 5 minutes"),
        ]
        way = "down" if run.case.population.heating else "up"
        caption = (
            f"The event starts after {words.duration(event['start_s'])} and lasts {length}. "
            f"In the usual way every setpoint goes {way} by {setback_c(run.case):g} °C and comes "
            "back at once, with no operator."
        )
        rows = [(label, *(c[name] for c in cells.values())) for name, (label, _) in _ROWS.items()]
        headings = ("", *(_COLUMNS[key] for key in cells))
        return cls(tiles, Table("The peak event", headings, rows, (1, 2, 3), caption))
