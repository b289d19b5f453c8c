"""The search for the most kW at which every trial passes: what is known, and what to run next.

Running every trial at every size would take hours. So the search starts at the top, and once a
trial fails, only that trial is run at smaller sizes until it passes. Then the others are run there,
those that have failed before first. The answer is a size at which every trial was run and passed,
and it lies below every size at which any failed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from simulator.review.trials import Outcome, Trial

#: The largest size is divided into so many steps.
STEPS = 20
#: Trials are run so many at a time. It is fixed, so that no result depends on the workers.
_BATCH = 4


def sizes_up_to(top_kw: float) -> list[float]:
    """Whole kW, but for the largest."""
    whole = {float(int(top_kw * step / STEPS)) for step in range(1, STEPS)}
    return sorted(whole - {0.0} | {top_kw})


@dataclass
class Ladder:
    """The search under one safety controller."""

    safety: str
    sizes_kw: Sequence[float]
    #: The trials that must pass.
    trials: Sequence[Trial]
    outcomes: dict[tuple[Trial, float], Outcome] = field(default_factory=dict)

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.trial, outcome.kw] = outcome

    def at(self, kw: float) -> list[Outcome]:
        """The trials that were run at a size, in their own order."""
        return [self.outcomes[trial, kw] for trial in self.trials if (trial, kw) in self.outcomes]

    @property
    def failures(self) -> list[Outcome]:
        """The smallest size first."""
        return [one for kw in self.sizes_kw for one in self.at(kw) if not one.passes]

    @property
    def stopper(self) -> Outcome | None:
        """The failure that shows why no more is allowed."""
        return next(iter(self.failures), None)

    @property
    def limit_kw(self) -> float:
        """Once nothing is left to run. 0 if even the smallest size fails."""
        return max(self._open_kw, default=0.0)

    def next_runs(self) -> list[tuple[Trial, float]]:
        if not (open_kw := self._open_kw):
            return []
        failed = [one.trial for one in self.failures]
        if failed:
            suspect = failed[0]
            passed = [n for n, kw in enumerate(open_kw) if (suspect, kw) in self.outcomes]
            if untried_kw := open_kw[max(passed, default=-1) + 1 :]:
                # A trial that fails late, after another has set the size, seldom needs much less.
                is_first = (suspect, self.sizes_kw[-1]) in self.outcomes
                down = len(untried_kw) if is_first else 2 ** (failed.count(suspect) - 1)
                return [(suspect, untried_kw[max(len(untried_kw) - down, len(untried_kw) // 2)])]
        kw = open_kw[-1]
        waiting = [
            t for t in dict.fromkeys([*failed, *self.trials]) if (t, kw) not in self.outcomes
        ]
        return [(trial, kw) for trial in waiting[: _BATCH if self.outcomes else 1]]

    @property
    def _open_kw(self) -> list[float]:
        """The sizes below every failure."""
        stopper = self.stopper
        return [kw for kw in self.sizes_kw if stopper is None or kw < stopper.kw]
