"""Every number that the online operator can be tuned by. One set serves all feeders.

Voltages are in p.u., and the figures for lines and transformers are shares of their ratings.
"""

import warnings
from dataclasses import dataclass, fields

#: Accepted for the programs that set them. Nothing reads them.
_RETIRED = ("line_reserve", "tolerance", "least_swing", "incumbency_s")


@dataclass(frozen=True)
class Tuning:
    #: Kept back from each rating, for what a linear model misses.
    voltage_margin_pu: float = 0.0004
    line_margin: float = 0.002
    transformer_margin: float = 0.006
    #: Every permitted switch is taken to add this many times what the model says.
    model_allowance: float = 1.1
    #: The last of a limit's headroom is kept for side effects, such as one phase's on another.
    voltage_reserve_pu: float = 0.001
    line_reserve: float = 0.004
    #: Margins for what is uncertain, in standard deviations of the estimate.
    sigmas: float = 2.0
    #: The same for a transformer's hour, which an appliance can fill before its meter tells.
    hourly_sigmas: float = 2.5
    #: A meter's neighbours are the few homes that each do this share of what its own do, or more.
    neighbour_share: float = 0.3
    most_neighbours: int = 24
    #: With `relief`, the load behind an overload is held at most this share under its mean.
    depth: float = 0.33
    tolerance: float = 0.1
    least_swing: float = 0.25
    #: A new permit must fit as if its device were larger, by 1 / `fill`, so that it lasts a while.
    fill: float = 0.85
    incumbency_s: float = 300.0
    #: A permit that was withdrawn stays so for this long, which bounds a device's messages.
    cooldown_s: float = 30.0
    #: On real links, the least time that an order is given to take hold, one repeat included.
    least_delay_s: float = 6.0

    #: What control may add to a limit that plain thermostats break, or may break.
    voltage_tolerance_pu: float = 0.003
    line_tolerance: float = 0.03
    transformer_tolerance: float = 0.02
    #: Plain thermostats make the voltage of a phase wander. The tolerance of a far part is counted
    #: from this many standard deviations past its mean.
    plain_sigmas: float = 1.5
    #: A limit's reserve is at least what this share of the fleet can add to its far part.
    reserve_share: float = 0.04
    #: That of a near part is at least what so many devices add.
    near_devices: float = 1.0
    #: The permits for the flow in a trunk line take at most this share of its headroom. The rest
    #: is for the rise of its current as the voltage falls.
    flow_share: float = 0.8
    #: Near homes leave headroom for the rest of the fleet to move by this share of its mean, or by
    #: its contract if that is less.
    fleet_swing: float = 0.33
    #: A load that wanders over some ten minutes keeps this share of its spread in an hour's mean.
    hourly_spread: float = 0.55
    #: The variance of a home that cycles with no device of ours: 5.6 kW for a third of the time.
    unseen_home_kw2: float = 7.0
    #: The operator switches a home for a limit only if it does this share of what the home that
    #: does most would do.
    least_effect: float = 0.1
    #: How many times in one tick it may turn to the next shared limit that is short.
    corrective_rounds: int = 3
    #: A device with no permit is tried in one tick of this many.
    retry_ticks: int = 4
    #: The aggregator is told what relief took from its baseline, as a mean over about this long.
    relief_memory_s: float = 600.0
    #: How often the sensitivities are worked out again, where loads and PV follow the time.
    model_period_s: float = 1800.0
    #: How often the aggregator's half hour is worked out again; and sooner, if the number of
    #: devices heard has grown by this share.
    outlook_period_s: float = 120.0
    fleet_growth: float = 0.02
    #: A limit counts as broken once its estimate is this many standard deviations past its rating.
    alarm_sigmas: float = 1.0
    #: The first suspension for a broken contract. Each within an hour doubles it, up to an hour.
    suspension_s: float = 300.0
    #: The operator's figure for the fleet's power may be off by this share.
    fleet_power_error: float = 0.1

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name in _RETIRED and getattr(self, field.name) != field.default:
                warnings.warn(
                    f"Tuning.{field.name} no longer has any effect; see docs/online-safety.md",
                    FutureWarning,
                    stacklevel=3,
                )
