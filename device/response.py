"""Whether the room answers to the equipment. If it does not, something is broken, so stop.

Readings are negated in heating, so that a run should always lower them.
"""

from device import const

STUCK = "sensor stuck"
WRONG_WAY = "wrong way"

# Running time with no change at all in the reading: if it has not moved in this run, and if it has.
_UNANSWERED_MS = const(2_400_000)
_LEVEL_MS = const(5_400_000)
# What cloned DS18B20s hold until their first conversion.
_POWER_ON_UC = const(25_000_000)

_WINDOW_MS = const(1_200_000)
# A heat pump that defrosts cools the room for up to 10 minutes, which spares a quarter of a window.
_QUARTER_MS = const(300_000)
_LEAST_WINDOW_MS = const(170_000)
# In a window, a run may lose this much more than the idle house did, counted up to a limit.
_TOLERANCE_UC = const(500_000)
_MAX_DRIFT_UC = const(1_000_000)
_MAX_LOSS_UC = const(8_000_000)

_FIRST_PAUSE_MS = const(3_600_000)
_LAST_PAUSE_MS = const(14_400_000)


class Response:
    """A stop is also an experiment. It ends early if it shows that the equipment was helping."""

    def __init__(self) -> None:
        #: Stands until the room has answered, and so also during a new try.
        self.fault: str | None = None
        #: Time until the next try.
        self.pause_ms = 0
        self._next_pause_ms = _FIRST_PAUSE_MS
        self._last_uc: int | None = None
        self._still_ms = 0
        self._answered = self._ran = False
        self._mark_uc: int | None = None
        self._window_ms = self._start_uc = 0
        self._drift_uc = _TOLERANCE_UC
        self._lost_uc: int | None = None
        #: The reading as this quarter began, and the least that a quarter of the window has lost.
        self._quarter_uc = self._least_uc = 0

    def watch(
        self, elapsed_ms: int, reading_uc: "int | None", compressor: bool, heater: bool
    ) -> None:
        self.pause_ms = max(self.pause_ms - elapsed_ms, 0)
        self._window_ms += elapsed_ms
        if reading_uc is None:
            self._mark_uc, self._window_ms = None, 0
        else:
            self._watch_stillness(elapsed_ms, reading_uc, compressor or heater)
            if self._window_ms % _QUARTER_MS < elapsed_ms:
                self._least_uc = min(self._least_uc, reading_uc - self._quarter_uc)
                self._quarter_uc = reading_uc
            if heater and not compressor:
                # The room is not idle, so its pace says nothing of what the compressor must beat.
                self._mark_uc = None
            # Only a compressor can work in the wrong direction.
            self._watch_direction(reading_uc, compressor)

    def _watch_stillness(self, elapsed_ms: int, reading_uc: int, running: bool) -> None:
        moved, self._last_uc = reading_uc != self._last_uc, reading_uc
        self._answered = running and (moved or self._answered) and abs(reading_uc) != _POWER_ON_UC
        if moved:
            self._still_ms = 0
            self._clear(STUCK)
        elif running and not self.pause_ms:
            self._still_ms += elapsed_ms
            if self._still_ms >= (_LEVEL_MS if self._answered else _UNANSWERED_MS):
                self._still_ms = 0
                self._stop(STUCK)

    def _watch_direction(self, reading_uc: int, running: bool) -> None:
        ran, self._ran, window_ms = self._ran, running, self._window_ms
        rise_uc = reading_uc - (self._mark_uc or 0)
        if self._mark_uc is None or running != ran:
            if self._mark_uc is not None and running and window_ms >= _LEAST_WINDOW_MS:
                self._drift_uc = rise_uc * _WINDOW_MS // window_ms
            if ran and reading_uc < self._start_uc and not self.pause_ms:
                self._clear(WRONG_WAY)
            self._start_uc = reading_uc
        elif not running and self._lost_uc is not None and window_ms >= _WINDOW_MS // 2:
            # The room fares no better without the unit, which is therefore merely too small.
            if 2 * rise_uc >= self._lost_uc:
                self._clear(WRONG_WAY)
            self._lost_uc = None
            return
        elif window_ms < _WINDOW_MS:
            return
        elif not running:
            self._drift_uc = rise_uc
        else:
            self._judge_window(reading_uc, rise_uc)
        self._mark_uc = self._quarter_uc = reading_uc
        self._window_ms, self._least_uc = 0, _MAX_LOSS_UC

    def _judge_window(self, reading_uc: int, rise_uc: int) -> None:
        idle_uc = min(max(self._drift_uc, 0), _MAX_DRIFT_UC)
        lost_ground = rise_uc > idle_uc + _TOLERANCE_UC
        throughout = 4 * self._least_uc > idle_uc + _TOLERANCE_UC // 2
        if (lost_ground and throughout) or reading_uc - self._start_uc >= _MAX_LOSS_UC:
            self._lost_uc = rise_uc
            self._stop(WRONG_WAY)
        elif not lost_ground:
            self._clear(WRONG_WAY)

    def _stop(self, fault: str) -> None:
        print("fault:", fault)
        self.fault, self.pause_ms = fault, self._next_pause_ms
        self._next_pause_ms = min(2 * self.pause_ms, _LAST_PAUSE_MS)

    def _clear(self, fault: str) -> None:
        if self.fault == fault:
            self.fault, self.pause_ms, self._next_pause_ms = None, 0, _FIRST_PAUSE_MS
