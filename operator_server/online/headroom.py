"""Stage 3: each limit's bound, and the headroom under it. See docs/online-safety.md.

The operator answers for what control adds. A limit may go to its rating less a margin, or to its
level with plain thermostats plus a tolerance, whichever is higher:

    bound[j]    = max(rating[j] - margin[j],  no_control[j] + tolerance[j])                  (3)
    headroom[j] = bound[j] - no_control[j] - what the devices may add within a lockout       (4)

So doubt, which widens the margin, can lower the bound only to what plain thermostats would do. A
limit that is known to stand has no tolerance. It also stands if it would once the regulators and
capacitors had stepped back from where the fleet has taken them. Its no_control is then that level.

The two parts of a limit share its bound. Holding a near home costs one device and can spare
hundreds, so the near homes answer for the doubt, and leave a claim for the rest of the fleet. With
slack = rating - margin - no_control, (4) becomes

    near headroom = max(slack - doubt - claim - near[SOON],  tolerance - near[EXPECTED])     (5)
    far headroom  = max(slack - near[SOON] - near permits - far[SOON],  tolerance - far[EXPECTED])

Near permits and DIRECT far permits must also fit with COMMITTED in place of each case. The direct
ones leave a reserve of the far headroom for side effects.

A transformer's headroom is energy. One that is known to stand has what its hourly peak leaves. The
homes under any other may store little more than they do on average, which is half of what they can:

    transformer headroom = rating - margin - doubt - hourly peak,  or  tolerance - STORED    (6)

Its rating here is `transformer_limit`, a share of its nameplate.

The corrective stage keeps the same bounds, but takes a voltage or a current as it is estimated,
with no doubt. No schedule keeps a few devices under their mean, so near homes may always reach

    near[EXPECTED] = what one device adds                                                    (7)
"""

from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats
from feedersafe.feeder.model import Feeder
from feedersafe.fleet.loads import ENDURANCE_S, LoadTable
from feedersafe.native import kernel
from feedersafe.powerflow import Linearisation, Measurement
from feedersafe.powerflow.controls import Controls
from operator_server.feeder_model import FeederModel
from operator_server.online.forecast import (
    COMMITTED,
    EXPECTED,
    MEAN,
    MEASURED,
    SOON,
    STORED,
    WAITING,
    Added,
    Forecast,
    Horizon,
)
from operator_server.online.loading_record import LoadingRecord
from operator_server.online.sensitivities import LINE, Sensitivities
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory

#: A meter under this voltage is cut off from the source, and has no voltage to guard.
_DEAD_PU = 0.1
ALL, DIRECT = range(2)


class Headroom(NamedTuple):
    """Equation (5), for every limit."""

    near: Floats
    #: The two terms of the far headroom, before any near permit is taken from the first. Each has a
    #: row for ALL switches, and a row for the DIRECT ones, which must leave the reserve free.
    by_rating: FloatRows
    by_tolerance: FloatRows

    def far(self, near_permits: Floats) -> FloatRows:
        return np.maximum(self.by_rating - near_permits, self.by_tolerance)

    def less(self, near: Floats, far: Floats) -> "Headroom":
        """What is left for any switch, once some permits have taken this much."""
        by_rating, by_tolerance = self.by_rating - (near + far), self.by_tolerance - far
        by_tolerance[DIRECT] = np.inf
        return Headroom(self.near - near, by_rating, by_tolerance)


class Standing(NamedTuple):
    """Where every limit stands in one tick. Its figures are signed, so that larger is worse.

    A transformer's are of its hourly mean, but for its headroom, which is the loading that permits
    may add for the length of one run.
    """

    value: Floats
    no_control: Floats
    #: Equation (3), as the near homes are held to it, and as the rest of the fleet is.
    near_bound: Floats
    far_bound: Floats
    headroom: Headroom
    #: How far SOON, and then WAITING, pass what the corrective stage keeps each part to.
    near_overshoot: FloatRows
    far_overshoot: FloatRows


class Scales(NamedTuple):
    """What changes slowly about each limit, in its own unit."""

    rating: Floats
    #: Whether starts harm each part. If not, stops do.
    starts_harm_near: Bools
    starts_harm_far: Bools
    near_tolerance: Floats
    far_tolerance: Floats
    #: The most that one near device adds.
    one_device: Floats
    #: The standard deviation of the far part with plain thermostats, and what the fleet's swing
    #: adds.
    far_spread: Floats
    far_swing: Floats
    #: The share of the near headroom that permits may take.
    near_share: Floats
    reserve: Floats
    #: With relief, the share of their mean by which homes may be held under it. Without, 0.
    relief_depth: float


class Bounds:
    """Call `survey` in each of the loading record's slots, then `take` and `find` in each tick."""

    def __init__(
        self,
        territory: Territory,
        model: FeederModel,
        limits: Sensitivities,
        horizon: Horizon,
        tuning: Tuning,
    ) -> None:
        self._territory, self._limits = territory, limits
        self._horizon, self._tuning = horizon, tuning
        margins = tuning.voltage_margin_pu, tuning.line_margin, tuning.transformer_margin
        self._model_margin = np.array([margins[0], *margins])[limits.kind]
        homes = territory.loads.by_meter(np.ones(len(territory.device_meters)))
        swing_kw = homes * territory.contract.ramp_kw / homes.sum()
        self._steps = ControlSteps(territory.feeder, model.exact, swing_kw, horizon.lead_s)
        unseen = np.array([meter.unseen_homes for meter in territory.feeder.meters])
        wander_kw = territory.baseload_wander * territory.baseload_kw
        variance_kw2 = territory.loads.by_meter(wander_kw**2) + tuning.unseen_home_kw2 * unseen
        #: Of each transformer's loading, from the other loads, where no estimate says better.
        self._wander = np.sqrt(model.radial.variance(variance_kw2))[
            model.limits.points.transformers
        ]
        #: An occupant, a shower or a home with no device of ours can make a switch with no warning.
        self._unwarned = territory.setpoint_step_c > 0 or territory.opt_outs or bool(unseen.any())

    def survey(self, table: LoadTable, added: Added) -> None:
        limits, tuning, contract = self._limits, self._tuning, self._territory.contract
        self._unwarned |= bool(table.unwarned.any())
        mean_kw, line = max(float(table.mean_kw.sum()), 1e-9), tuning.line_tolerance / 2
        swing_kw = np.where(limits.rise_harms, mean_kw - contract.min_kw, contract.max_kw - mean_kw)
        plain = limits.far_spread(table.mean_kw * (table.power_kw - table.mean_kw))
        tolerance = np.where(limits.kind == LINE, line, tuning.voltage_tolerance_pu)
        one_device, far_size = limits.one_device(table.power_kw), limits.far_size(table.mean_kw)
        self.scales = Scales(
            rating=limits.rating,
            starts_harm_near=limits.starts_harm,
            starts_harm_far=~limits.rise_harms,
            near_tolerance=np.maximum(
                line * (limits.kind == LINE), tuning.near_devices * one_device
            ),
            far_tolerance=tolerance + tuning.plain_sigmas * plain,
            one_device=one_device,
            far_spread=plain,
            far_swing=abs(added.far[:, MEAN]) * (swing_kw / mean_kw).clip(0, tuning.fleet_swing),
            near_share=np.where(limits.on_trunk, tuning.flow_share, 1.0),
            reserve=np.maximum(tuning.voltage_reserve_pu, tuning.reserve_share * far_size),
            relief_depth=tuning.depth * self._territory.relief,
        )
        swing_kwh = (table.up_kwh + table.down_kwh) / 2
        self._one_home_stores = limits.one_device(swing_kwh)[limits.transformers]

    def take(self, measurement: Measurement, sigma: Floats | None, excess_kw: Floats) -> None:
        """This tick's estimate, its standard deviations, and each device's excess in it."""
        limits, tuning = self._limits, self._tuning
        self.sigma = np.zeros(len(limits)) if sigma is None else sigma[limits.point]
        self._values = limits.sign * measurement.values[limits.point]
        dead = (limits.kind < LINE) & (abs(self._values) < _DEAD_PU)
        self._margin = np.where(dead, -np.inf, self._model_margin)
        self._steps_margin = self._steps.margin(measurement, limits)
        self._step_back = self._steps.back(
            measurement, self._territory.loads.by_meter(excess_kw), limits
        )
        self._doubt = tuning.sigmas * self.sigma + self._unwarned * self.scales.one_device
        self._unknown = self._doubt + (sigma is not None) * tuning.sigmas * self.scales.far_spread
        spread = np.maximum(tuning.hourly_sigmas * self.sigma[limits.transformers], self._wander)
        self._hourly_doubt = tuning.hourly_spread * spread

    def usual_loading(self, added: Added) -> Floats:
        """Each transformer's, by (2)."""
        transformers = self._limits.transformers
        return self._values[transformers] - added.near[transformers, MEASURED]

    def find(self, forecast: Forecast, added: Added, record: LoadingRecord) -> Standing:
        transformers = self._limits.transformers
        standing = self._by_equation_5(added, self._margin + self._steps_margin, self._step_back)
        usual, stored = self.usual_loading(added), added.near[transformers, STORED]
        peak = forecast.hourly_peak(self._limits, record, usual - added.near[transformers, MEAN])
        stands, ceiling = self._hourly_ceiling(usual)
        tolerance = self._hourly_tolerance(usual)
        # Homes that are drawing more than their mean will store that too, until their locks end.
        storing = np.maximum(added.near[transformers, EXPECTED], 0) * self._horizon.run_s / 3600
        left = np.where(stands, ceiling - peak, tolerance - stored - storing)
        over = np.where(stands, left < 0, stored > tolerance + self._one_home_stores)
        standing.value[transformers] = mean = record.hourly_mean()
        standing.no_control[transformers] = mean - stored
        standing.near_bound[transformers] = np.where(stands, ceiling, mean - stored + tolerance)
        standing.headroom.near[transformers] = left * 3600 / self._horizon.run_s
        # A transformer with no energy left has every device stopped that can be.
        standing.near_overshoot[0, transformers] = np.where(over, np.inf, -np.inf)
        return standing

    def at_mean(self, added: Added) -> Headroom:
        """For loads that are held for an offer's length of time, with every device at its mean."""
        calm = Added(added.near.copy(), added.far.copy())
        calm.near[:, EXPECTED:] = calm.far[:, EXPECTED:] = 0
        headroom, usual = (
            self._by_equation_5(calm, self._margin, np.zeros(len(self._limits))).headroom,
            self.usual_loading(added),
        )
        # A lasting change is spread over the phases, so its side effects largely cancel.
        headroom.by_tolerance[ALL] = np.inf
        # Permits come in whole devices, so on average half of one is left unused.
        headroom.near[:] -= self.scales.one_device / 2
        stands, ceiling = self._hourly_ceiling(usual)
        left = np.where(stands, ceiling - usual, self._hourly_tolerance(usual))
        headroom.near[self._limits.transformers] = left * 3600 / ENDURANCE_S
        return headroom

    def _hourly_ceiling(self, usual: Floats) -> tuple[Bools, Floats]:
        """Which transformers are kept to their ratings, and the first term of (3) for each."""
        rating = self._territory.transformer_limit
        stands = usual + self._hourly_doubt + self._unwarned * self._one_home_stores <= rating
        if self._territory.relief:
            stands |= usual > rating
        return stands, rating - self._tuning.transformer_margin - self._hourly_doubt

    def _hourly_tolerance(self, usual: Floats) -> Floats:
        """Every kWh more is harm to an overloaded transformer, so it fades out at the rating."""
        clear = (self._territory.transformer_limit - usual) / np.maximum(self._hourly_doubt, 1e-9)
        return self._tuning.transformer_tolerance * clear.clip(0, 1)

    def _by_equation_5(self, added: Added, margin: Floats, step_back: Floats) -> Standing:
        rows, pairs = np.empty((4, len(self._limits))), np.empty((4, 2, len(self._limits)))
        headroom = Headroom(rows[0], pairs[0], pairs[1])
        found = Standing(
            self._values.copy(), rows[1], rows[2], rows[3], headroom, pairs[2], pairs[3]
        )
        _find(self.scales, margin, self._doubt, self._unknown, step_back, added, found)
        transformers = self._limits.transformers
        found.near_overshoot[:, transformers] = found.far_overshoot[:, transformers] = -np.inf
        return found


@kernel
def _find(
    scales: Scales,
    margin: Floats,
    doubt: Floats,
    unknown: Floats,
    step_back: Floats,
    added: Added,
    found: Standing,
) -> None:
    """A limit is known to stand if its level with no control is `unknown` under its rating."""
    (near, far), headroom = added, found.headroom
    for j in range(len(margin)):
        no_control = found.value[j] - near[j, MEASURED] - far[j, MEASURED]  # (2)
        slack, reserve = scales.rating[j] - margin[j] - no_control, scales.reserve[j]
        near_tolerance = far_tolerance = side_tolerance = 0.0
        found.no_control[j], back = no_control, min(step_back[j], 0.0)
        if no_control + back + unknown[j] <= scales.rating[j]:
            found.no_control[j], far_tolerance = no_control + back, back
        elif scales.relief_depth > 0 and no_control > scales.rating[j]:
            near_tolerance = -scales.relief_depth * abs(near[j, MEAN])
            far_tolerance, side_tolerance = -scales.relief_depth * abs(far[j, MEAN]), reserve
        else:
            near_tolerance = scales.near_tolerance[j]
            far_tolerance, side_tolerance = scales.far_tolerance[j], reserve

        n, f = int(scales.starts_harm_near[j]), int(scales.starts_harm_far[j])
        near_soon, near_committed = near[j, SOON + n], near[j, COMMITTED + n]
        far_soon, far_committed = far[j, SOON + f], far[j, COMMITTED + f]
        near_ahead, far_ahead = max(near_soon, near_committed), max(far_soon, far_committed)
        claim = max(scales.far_swing[j], far_ahead + reserve) + reserve
        # The claim gives way to the near homes' tolerance, as far as that fits under the rating.
        beside_fleet = slack - doubt[j] - far_ahead - 2 * reserve
        most = max(slack - doubt[j] - claim, min(scales.near_tolerance[j], beside_fleet))
        found.near_bound[j] = no_control + far[j, MEASURED] + max(most, near_tolerance)  # (3)
        found.far_bound[j] = no_control + max(slack, near[j, MEASURED] + far_tolerance)

        by_tolerance = near_tolerance - max(near[j, EXPECTED], near_committed)  # (5)
        headroom.near[j] = scales.near_share[j] * max(most - near_ahead, by_tolerance)
        headroom.by_rating[ALL, j] = slack - near_soon - far_soon
        headroom.by_rating[DIRECT, j] = slack - near_ahead - far_ahead - reserve
        headroom.by_tolerance[ALL, j] = far_tolerance + side_tolerance - far[j, EXPECTED]
        headroom.by_tolerance[DIRECT, j] = far_tolerance - max(far[j, EXPECTED], far_committed)

        one_device, most = scales.one_device[j], slack - claim  # (7)
        least = max(near_tolerance + one_device / 2, min(near_tolerance, 0.0) + one_device)
        found.near_overshoot[0, j] = min(near_soon - most, near[j, EXPECTED] - least)
        found.near_overshoot[1, j] = near[j, WAITING + n] - max(most, least)
        most, least = slack - near_soon - reserve / 2, far_tolerance + side_tolerance / 2
        found.far_overshoot[0, j] = min(far_soon - most, far[j, EXPECTED] - least)
        found.far_overshoot[1, j] = far[j, WAITING + f] - max(most, least)


class ControlSteps:
    """What regulators and capacitors may be about to do, and would do with no control.

    A control that is outside its band may move in any tick, since its timer is not measured. So may
    one that acts within `lead_s`, if `swing_kw` more or less at each meter takes it outside.
    """

    def __init__(
        self, feeder: Feeder, exact: Linearisation, swing_kw: Floats, lead_s: float
    ) -> None:
        self._exact, self._controls = exact, Controls(feeder.regulators, feeder.capacitors)
        delays_s = [each.delay_s for each in feeder.regulators]
        delays_s += [each.delay_s for each in feeder.capacitors]
        self._rows = exact.control_rows()
        self._swings: list[list[float]] = [[]]
        if (quick := np.array(delays_s) <= lead_s).any():
            swing = self._rows @ swing_kw * quick
            self._swings = [swing.tolist(), (-swing).tolist()]
        self._raised: dict[int, Floats] = {}

    def margin(self, sensed: Measurement, limits: Sensitivities) -> Floats:
        """What all the steps that can come now would add to each limit."""
        controls, margin = self._controls, np.zeros(len(limits))
        controls.follow(sensed)
        moves = {move for swing in self._swings for move in controls.wishes(sensed, swing).items()}
        for control, way in sorted(moves):
            margin += np.maximum(way * self._step_up(control, limits), 0)
        return margin

    def back(self, sensed: Measurement, excess_kw: Floats, limits: Sensitivities) -> Floats:
        """What is added to each limit by the steps that would come without each meter's excess."""
        self._controls.follow(sensed)
        moves = self._controls.wishes(sensed, (self._rows @ -excess_kw).tolist())
        steps = (way * self._step_up(control, limits) for control, way in moves.items())
        return sum(steps, np.zeros(len(limits)))

    def _step_up(self, control: int, limits: Sensitivities) -> Floats:
        if control not in self._raised:
            self._raised[control] = self._exact.raising(control)
        return limits.sign * self._raised[control][limits.point]
