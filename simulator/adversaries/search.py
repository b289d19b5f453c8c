"""A seeded search for the attack that does the most harm."""

from dataclasses import replace

import numpy as np

from feedersafe.errors import InputError
from feedersafe.powerflow.limits import KINDS
from simulator.adversaries.attacks import ATTACKS, Attack, adversary
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.run import Run
from simulator.engine.simulation import ControllerFactory, simulate
from simulator.setup.case import Case

# Coming near a limit only breaks ties.
_NEARNESS = 1e-3


def find_worst_attack(
    case: Case, trials: int = 20, seed: int = 0, controller: ControllerFactory | None = None
) -> tuple[Attack, Run]:
    """Half of the trials are drawn afresh. The rest change one thing in the worst so far."""
    if trials < 1:
        raise InputError(f"a search needs at least one trial, not {trials}")
    rng, uncontrolled = np.random.default_rng(seed), run_uncontrolled(case)
    found: list[tuple[Attack, Run]] = []
    for trial in range(trials):
        attack = _draw(rng, case.signal.minutes * 60)
        if found and 2 * trial >= trials:
            name = str(rng.choice(list(vars(attack))))
            attack = replace(found[0][0], **{name: getattr(attack, name)})
        tracker = adversary(attack, case)
        run = simulate(case, tracker=tracker, controller=controller, uncontrolled=uncontrolled)
        found = [max([*found, (attack, run)], key=lambda each: _severity(each[1]))]
    return found[0]


def _draw(rng: np.random.Generator, length_s: float) -> Attack:
    return Attack(
        pattern=ATTACKS[rng.integers(len(ATTACKS))],
        kind=KINDS[rng.integers(len(KINDS))],
        rank=int(rng.geometric(0.3)) - 1,
        period_s=round(rng.uniform(0.1, 0.6) * length_s),
        delay_s=round(rng.uniform(0, 0.3) * length_s),
        discreet=bool(rng.random() < 0.75),
    )


def _severity(run: Run) -> float:
    """Violations that control caused or worsened, then harm, then how near a limit it came."""
    series = run.recording.series
    spread = series("max_voltage_pu").max() - series("min_voltage_pu").min()
    nearness = _NEARNESS * float(spread + series("max_line_loading").max())
    count = len(run.violations) + len(run.worsened_violations)
    return count + run.total_harm.controlled / (1 + run.total_harm.controlled) + nearness
