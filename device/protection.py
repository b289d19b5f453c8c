"""When a compressor may be switched. Timers count down by elapsed time, so no clock can wrap."""

HOUR_MS = 3_600_000
MAX_SINCE_MS = 65_535_000
# A rate is learned only from a spell long enough to rise above the sensor's steps.
MIN_SPELL_MS = 120_000
MAX_RATE_UC_PER_S = 20_000
# Added to each margin for a sensor's step and noise.
SENSOR_ALLOWANCE_MC = 100


class Protection:
    """With only a lockout this is the paper's rule. The rest is for real compressors.

    `min_off_s` and `min_on_s` bind the thermostat too. `max_starts` caps outside starts in any hour
    (0: no cap). `guard` refuses an outside switch that the thermostat would undo within the
    lockout, judged by how fast the house has been warming and cooling. A heat pump that heats gives
    its temperatures negated, so here a running compressor always cools.
    """

    def __init__(
        self,
        lockout_s: int = 120,
        min_off_s: int = 0,
        max_starts: int = 0,
        guard: bool = False,
        min_on_s: int = 0,
    ) -> None:
        self.lockout_s = lockout_s
        self.min_off_s = min_off_s
        self.min_on_s = min_on_s
        self.max_starts = max_starts
        self.guard = guard
        #: Time since the relay last moved.
        self.since_ms = MAX_SINCE_MS
        #: Time until anyone may start the compressor.
        self.rest_ms = 0
        self._starts_ms: list[int] = []
        self.change_sides(0)

    def change_sides(self, rest_ms: int) -> None:
        """From cooling to heating, or back: what was learned no longer holds."""
        self.rest_ms = max(self.rest_ms, rest_ms)
        # A quick house, until this one has shown its own pace.
        self.warming_uc_per_s = 1500
        self.cooling_uc_per_s = 2500
        self._switched_at_uc: int | None = None

    def advance(self, elapsed_ms: int) -> None:
        self.since_ms = min(self.since_ms + elapsed_ms, MAX_SINCE_MS)
        self.rest_ms = max(self.rest_ms - elapsed_ms, 0)
        if self._starts_ms:
            self._starts_ms = [left - elapsed_ms for left in self._starts_ms if left > elapsed_ms]

    def run_ms(self) -> int:
        """Time until anyone may stop a running compressor."""
        return max(self.min_on_s * 1000 - self.since_ms, 0)

    def wait_ms(self, on: bool) -> int:
        """Time until an outside command may switch the relay."""
        wait = max(self.lockout_s * 1000 - self.since_ms, 0)
        if on:
            return max(wait, self.run_ms())
        capped = self.max_starts and len(self._starts_ms) >= self.max_starts
        return max(wait, self.rest_ms, self._starts_ms[0] if capped else 0)

    def margin_mc(self, on: bool) -> int:
        """How far from the upper limit (if on) or the lower (if off) an outside switch must be."""
        if not self.guard:
            return 0
        rate = self.warming_uc_per_s if on else self.cooling_uc_per_s
        # A quarter more than the drift over one lockout.
        return min(rate * self.lockout_s // 800 + SENSOR_ALLOWANCE_MC, 0xFFFF)

    def switched(self, on: bool, outside: bool, temperature_uc: "int | None") -> None:
        """The relay has just moved to `on`."""
        began_uc = self._switched_at_uc
        timed = MIN_SPELL_MS <= self.since_ms < MAX_SINCE_MS
        if timed and temperature_uc is not None and began_uc is not None:
            rise = (temperature_uc - began_uc) // (self.since_ms // 1000)
            if on:
                self.warming_uc_per_s = _blend(self.warming_uc_per_s, rise)
            else:
                self.cooling_uc_per_s = _blend(self.cooling_uc_per_s, -rise)
        self._switched_at_uc = temperature_uc
        self.since_ms = 0
        if not on:
            self.rest_ms = self.min_off_s * 1000
        elif outside and self.max_starts:
            self._starts_ms.append(HOUR_MS)


def _blend(rate: int, measured: int) -> int:
    return (3 * rate + min(max(measured, 0), MAX_RATE_UC_PER_S)) // 4
