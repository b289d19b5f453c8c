"""The lasting record of each event's control group, as `feedersafe verify` reads it."""

import csv
import logging
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path

from aggregator_server.market.control_group import ControlGroup, device_name
from feedersafe.arrays import Bools
from feedersafe.errors import InputError
from feedersafe.inputs.text import listed, read_text
from feedersafe.system.files import defused, write_csv

#: The homes that sat out, and those that were drawn to and took part all the same.
MEMBERS_FILE, SPOILED_FILE = "control_group.csv", "control_group_spoiled.csv"
_HEADER = ["meter", "start"]

#: A device's name, and its event's start.
Row = tuple[str, str]
#: An event's start, how many devices have had their lot, and how many are spoiled.
_Progress = tuple[int | None, int, int]

log = logging.getLogger(__name__)


class ControlGroupRecord:
    """Call `note` in each tick, and `save` while `unsaved`."""

    def __init__(self, folder: Path, tick_s: float) -> None:
        self._folder, self._tick_s = folder, tick_s
        self._drawn, self._spoiled = _read(folder / MEMBERS_FILE), _read(folder / SPOILED_FILE)
        self._noted: _Progress = None, 0, 0
        self._saved: _Progress = self._noted
        #: For the page, from the first spoiled home until the next event's group is drawn.
        self.warning: str | None = None

    @property
    def unsaved(self) -> bool:
        return self._saved != self._noted

    def note(self, group: ControlGroup) -> None:
        noted = group.start, len(group.drawn), int(group.spoiled.sum())
        if group.start is None or noted == self._noted:
            return
        start = datetime.fromtimestamp(group.start * self._tick_s, UTC).isoformat()
        spoiled = _rows(group, group.spoiled, start)
        # These are replaced, never changed, since `save` may be reading them in another thread.
        self._drawn = self._drawn | _rows(group, group.drawn, start)
        self._spoiled = self._spoiled | spoiled
        self._noted, self.warning = noted, None
        if names := sorted(name for name, _ in spoiled):
            self.warning = (
                f"Of the {group.drawn.sum():,} homes drawn for the control group of {start}, "
                f"{len(names):,} took part in the event, as firmware before version 4 does: "
                f"{listed(names)}. They are left out of the group, and listed in {SPOILED_FILE}."
            )
            log.warning("homes spoiled the control group", extra={"homes": len(names)})

    def save(self) -> None:
        """Raises `InputError` if it cannot."""
        noted, drawn, spoiled = self._noted, self._drawn, self._spoiled
        for name, rows in ((SPOILED_FILE, spoiled), (MEMBERS_FILE, drawn - spoiled)):
            write_csv(self._folder / name, _HEADER, sorted(rows, key=lambda row: row[::-1]))
        self._saved = noted


def _rows(group: ControlGroup, chosen: Bools, start: str) -> set[Row]:
    return {(str(defused(device_name(name))), start) for name in compress(group.names, chosen)}


def _read(path: Path) -> set[Row]:
    if not path.exists():
        return set()
    rows = [row for row in csv.reader(read_text(path).splitlines()) if row]
    if rows[:1] != [_HEADER] or any(len(row) != len(_HEADER) for row in rows):
        raise InputError(
            f"{path}: should have just the columns {' and '.join(_HEADER)}; mend it, or move it "
            "out of the server's state"
        )
    return {(name, start) for name, start in rows[1:]}
