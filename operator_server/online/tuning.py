"""Every number that the online operator can be tuned by. One set serves all feeders."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    #: Kept back for what a linear model misses: in p.u., and as a share of a rating.
    voltage_margin_pu: float = 0.0004
    line_margin: float = 0.002
    transformer_margin: float = 0.006
    #: Every effect is taken to be this many times what the model says.
    model_allowance: float = 1.1
    #: The last of a limit's room is kept for side effects, such as one phase's on another. Without
    #: it, one full line would take every permit on the feeder.
    voltage_reserve_pu: float = 0.001
    line_reserve: float = 0.004
    #: Margins for what is uncertain, in standard deviations of the estimate.
    sigmas: float = 2.0
    #: The same, for a transformer's hour, which an appliance can fill before its meter tells.
    hourly_sigmas: float = 2.5
    #: A meter's neighbours are the few homes that each do this share of what its own do, or more.
    neighbour_share: float = 0.3
    most_neighbours: int = 24
    #: For one limit's sake, distant homes are pushed at most this share past their mean load.
    depth: float = 0.33
    #: Where the mean load itself breaks a limit, they may add this share of it.
    tolerance: float = 0.1
    #: A home is left to its thermostat only if one run moves its transformer's hour by this much.
    least_swing: float = 0.25
    #: New permits take at most this share of a shared room, so that they last as it shrinks.
    fill: float = 0.85
    #: A permit stands against a device that is less than this much more urgent,
    incumbency_s: float = 300.0
    #: and one that was withdrawn stays so for this long, which bounds a device's messages.
    cooldown_s: float = 30.0
    #: On real links, the least time that an order is given to take hold, one repeat included.
    least_delay_s: float = 6.0
