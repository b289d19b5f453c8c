"""Learning each house's thermal model from its reports.

A Kalman filter per house, over its temperature θ and the five numbers of `thermal`'s model. With
α = 1 / (r c), β = pθ / c and γ = α g, all per hour, a step from one report to the next is linear:

    θ' = θ + α (θa - θ) Δt + γ Δt - β Δt_on - Σ b Δx

How noisy a house's readings are, and how restless the house, are learned from the filter's misses.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from device import wire
from feedersafe.arrays import FloatRows, Floats
from feedersafe.fleet.belief import Belief, sign_of
from feedersafe.fleet.contract import USUAL_SPEC, DeviceSpec
from feedersafe.fleet.power import PowerEstimator
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.tank_learning import TankLearner
from feedersafe.fleet.thermal import LAGS_S
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

_THETA, _LOSS, _GAIN, _COOLING, _LAGS = range(5)
_SIZE = _LAGS + len(LAGS_S)
# The prior is halfway between a house that is one mass and a house whose walls outweigh its air.
_PRIOR = np.array([0, 0.16, 0.15, 4.8, -0.8, 1.5])
# The ways in which houses differ, a standard deviation each. The last three are beyond the paper.
_DIFFERENCES = np.array(
    [
        [0, 0.05, 0.0, 1.4, 0.0, 0.0],  # heavier or lighter
        [0, 0.05, 0.0, 0.0, 0.0, 0.0],  # leakier
        [0, 0.00, 0.0, 0.8, 0.0, 0.0],  # a larger unit
        [0, -0.09, 0.15, -2.2, -0.8, 1.5],  # more of its mass in the walls
        [0, 0.00, 0.5, 0.0, 0.0, 0.0],  # more sun
        [0, 0.00, 0.0, 0.0, -0.4, 0.4],  # a slower sensor
        [0, 0.00, 0.0, 0.0, 0.0, 0.3],  # lighter air
    ]
)
_PRIOR_COVARIANCE = _DIFFERENCES.T @ _DIFFERENCES
#: The prior's α is for this gap to the outdoors. Houses in a harder climate are built for it.
_USUAL_GAP_C = 10.0
_LOWEST = np.array([-math.inf, 0.02, -math.inf, 0.3])
_HIGHEST = np.array([math.inf, 3.0, math.inf, 80.0])

_SENSOR_VARIANCE = 0.03**2
# Per hour: doors move θ, the sun moves γ, and the house itself changes over days.
_DRIFT_VARIANCE = np.array([0.06, 0.002, 0.03, 0.03, 0.01, 0.01]) ** 2
#: A reading this many standard deviations off restarts θ and teaches the model nothing.
_SURPRISE = 6.0
#: The weight of each miss in a house's noise and in its unrest, and the bounds on both.
_NOISE_GAIN, _UNREST_GAIN = 0.03, 0.1
_NOISE_RANGE, _UNREST_RANGE = (0.25, 400.0), (0.1, 400.0)
#: `error_c` is for a reading this far ahead.
_HORIZON_S = 150.0

_TRIANGLE = np.tril_indices(_SIZE - 1)
#: A saved model: sign, noise, unrest; ρ and θa' of `power`; α, γ, β, b; their covariance's root.
SAVED_NUMBERS = 5 + _SIZE - 1 + len(_TRIANGLE[0])


class ModelLearner:
    """All that a server learns of its houses and tanks, and can keep across a restart."""

    #: A row per house: θ at its last report, α, γ, β and b; and their covariance, flattened.
    estimate: FloatRows
    covariance: FloatRows
    #: The x, and the mode, at its last report.
    lagged: FloatRows
    on: Floats
    #: 0 until a house has a model.
    sign: Floats
    #: How many times its misses' variance is the filter's, and its drift's `_DRIFT_VARIANCE`.
    noise: Floats
    unrest: Floats
    #: Its last miss, in standard deviations.
    miss: Floats

    def __init__(self, houses: int, spec: DeviceSpec = USUAL_SPEC) -> None:
        self.estimate, self.covariance = np.zeros((houses, _SIZE)), np.zeros((houses, _SIZE**2))
        self.lagged = np.zeros((houses, len(LAGS_S)))
        self.on, self.sign, self.miss = np.zeros((3, houses))
        self.noise, self.unrest = np.ones((2, houses))
        self.power, self.tanks = PowerEstimator(houses, spec), TankLearner(houses)

    def grow(self, more: int) -> None:
        self.power.grow(more)
        self.tanks.grow(more)
        for name, added in vars(ModelLearner(more)).items():
            if isinstance(added, np.ndarray):
                setattr(self, name, np.concatenate([getattr(self, name), added]))

    def export(self, names: Sequence[str]) -> dict[str, list[float]]:
        """What has been learned, by name. A house has `SAVED_NUMBERS` numbers."""
        covariance = self.covariance.reshape(-1, _SIZE, _SIZE)[:, 1:, 1:]
        parts = self.sign, self.noise, self.unrest, self.power.measured, self.estimate[:, 1:]
        rows = np.column_stack([*parts, _root(covariance)]).round(6).tolist()
        houses = {name: row for name, row in zip(names, rows, strict=True) if row[0]}
        return houses | self.tanks.export(names)

    def restore(self, names: Sequence[str], saved: Mapping[str, Sequence[float]]) -> None:
        """Take back what `export` gave, for those of `names` that it holds."""
        self.tanks.restore(names, saved)
        houses = [n for n, name in enumerate(names) if len(saved.get(name, ())) == SAVED_NUMBERS]
        rows = np.array([saved[names[house]] for house in houses]).reshape(-1, SAVED_NUMBERS)
        self.sign[houses], self.power.mode[houses] = np.sign(rows[:, 0]), rows[:, 0] < 0
        self.noise[houses] = rows[:, 1].clip(*_NOISE_RANGE)
        self.unrest[houses] = rows[:, 2].clip(*_UNREST_RANGE)
        self.power.measured[houses] = rows[:, 3:5]
        self.estimate[houses, 1:] = rows[:, 5 : 4 + _SIZE]
        self.estimate[houses, :_LAGS] = self.estimate[houses, :_LAGS].clip(_LOWEST, _HIGHEST)
        root = np.zeros((len(houses), _SIZE, _SIZE))
        root[:, _TRIANGLE[0] + 1, _TRIANGLE[1] + 1] = rows[:, 4 + _SIZE :]
        self.covariance[houses] = (root @ root.transpose(0, 2, 1)).reshape(-1, _SIZE**2)


def from_first_order(saved: Sequence[float]) -> list[float]:
    """A saved model from α, β, var α, cov(α, β) and var β. Its gains and lags are yet to learn."""
    loss, cooling, loss_variance, shared, cooling_variance = saved
    most = math.sqrt(loss_variance * cooling_variance)
    shared = min(max(shared, -most), most)
    covariance = _DIFFERENCES[3:].T @ _DIFFERENCES[3:]
    known = np.ix_([_LOSS, _COOLING], [_LOSS, _COOLING])
    covariance[known] += [[loss_variance, shared], [shared, cooling_variance]]
    model = [loss, 0.0, cooling, *[0.0] * len(LAGS_S)]
    return [1.0, 1.0, 1.0, 0.0, 0.0, *model, *_root(covariance[None, 1:, 1:])[0].tolist()]


def _root(covariances: Floats) -> Floats:
    """The lower triangles of Cholesky's factors. Any numbers there give a sound covariance."""
    ridge = 1e-10 * (1 + np.trace(covariances, axis1=1, axis2=2))[:, None, None]
    return np.asarray(np.linalg.cholesky(covariances + ridge * np.eye(_SIZE - 1))[:, *_TRIANGLE])


@kernel
def learn(
    learner: ModelLearner, belief: Belief, reports: Reports, elapsed_s: Floats, outdoor_c: float
) -> None:
    """Take the reports, and put each sender's house into `belief` as it was when it sent.

    `elapsed_s` is the time since each sender's last reading, or NaN if that is of no use.
    """
    step, spread = np.zeros(_SIZE), np.zeros(_SIZE)
    for n in range(len(elapsed_s)):
        d, report = reports.devices[n], reports.records[n]
        if report["flags"] & wire.FAULT:
            continue
        sign, on = sign_of(report["flags"]), 1.0 * (report["flags"] & wire.RUNNING > 0)
        reading_c, since_s = sign * report["temperature_uc"] / 1e6, 1.0 * report["since_s"]
        # A switch since the last report that left the mode as it was means a switch went unseen.
        followed = elapsed_s[n] > 0 and (on != learner.on[d] or since_s >= elapsed_s[n] - TICK_S)
        if sign != learner.sign[d]:
            _begin(learner, d, sign, sign * outdoor_c - reading_c)
            followed = False
        if followed:
            in_mode_s = min(since_s, elapsed_s[n]) if on != learner.on[d] else elapsed_s[n]
            _step(learner, d, outdoor_c, on, elapsed_s[n] - in_mode_s, in_mode_s, step)
            for k in range(len(LAGS_S)):
                learner.lagged[d, k] -= step[_LAGS + k]
            _predict(learner, d, step, elapsed_s[n] / 3600, spread)
            _note_miss(learner, d, reading_c)
            # A reading that is too far off teaches nothing.
            followed = abs(learner.miss[d]) != _SURPRISE
            if followed:
                _correct(learner, d, reading_c, spread)
        else:
            _guess_lags(learner, d, on, since_s)
        if not followed:
            _restart(learner, d, reading_c)
        learner.on[d] = on
        _step(learner, d, outdoor_c, on, 0.0, _HORIZON_S, step)
        _publish(learner, d, step, belief)


def _begin(learner: ModelLearner, d: int, sign: float, gap_c: float) -> None:
    learner.sign[d], learner.noise[d], learner.unrest[d] = sign, 1.0, 1.0
    tighter = _USUAL_GAP_C / max(gap_c, _USUAL_GAP_C)
    for i in range(_SIZE):
        row = tighter if i == _LOSS else 1.0
        learner.estimate[d, i] = row * _PRIOR[i]
        for j in range(_SIZE):
            column = tighter if j == _LOSS else 1.0
            learner.covariance[d, i * _SIZE + j] = row * column * _PRIOR_COVARIANCE[i, j]


def _guess_lags(learner: ModelLearner, d: int, on: float, since_s: float) -> None:
    """The spell before this one is taken to have been long."""
    for k in range(len(LAGS_S)):
        learner.lagged[d, k] = on + (1 - 2 * on) * math.exp(-since_s / LAGS_S[k])


def _restart(learner: ModelLearner, d: int, reading_c: float) -> None:
    for i in range(_SIZE):
        learner.covariance[d, i] = learner.covariance[d, i * _SIZE] = 0.0
    learner.estimate[d, _THETA], learner.covariance[d, 0] = reading_c, _SENSOR_VARIANCE
    learner.miss[d] = 0.0


def _step(
    learner: ModelLearner,
    d: int,
    outdoor_c: float,
    on: float,
    before_s: float,
    in_mode_s: float,
    step: Floats,
) -> None:
    """The row that gives θ', after `before_s` in the other mode and `in_mode_s` in this one."""
    hours = (before_s + in_mode_s) / 3600
    step[_THETA], step[_GAIN] = 1.0, hours
    step[_LOSS] = (learner.sign[d] * outdoor_c - learner.estimate[d, _THETA]) * hours
    step[_COOLING] = -(in_mode_s if on else before_s) / 3600
    for k in range(len(LAGS_S)):
        was = learner.lagged[d, k]
        between = 1 - on + (was - 1 + on) * math.exp(-before_s / LAGS_S[k]) if before_s else was
        step[_LAGS + k] = was - on - (between - on) * math.exp(-in_mode_s / LAGS_S[k])


def _predict(learner: ModelLearner, d: int, step: Floats, hours: float, spread: Floats) -> None:
    """Only θ moves, so only the covariance's first row and column do."""
    theta = variance = 0.0
    for i in range(_SIZE):
        spread[i] = 0.0
        for j in range(_SIZE):
            spread[i] += learner.covariance[d, i * _SIZE + j] * step[j]
        theta, variance = theta + step[i] * learner.estimate[d, i], variance + step[i] * spread[i]
    learner.estimate[d, _THETA], spread[_THETA] = theta, variance
    for i in range(_SIZE):
        learner.covariance[d, i] = learner.covariance[d, i * _SIZE] = spread[i]
        unrest = learner.unrest[d] if i in (_THETA, _GAIN) else 1.0
        learner.covariance[d, i * _SIZE + i] += _DRIFT_VARIANCE[i] * unrest * hours


def _note_miss(learner: ModelLearner, d: int, reading_c: float) -> None:
    variance = learner.covariance[d, 0] + _SENSOR_VARIANCE
    miss_c = reading_c - learner.estimate[d, _THETA]
    miss = min(max(miss_c / math.sqrt(variance * learner.noise[d]), -_SURPRISE), _SURPRISE)
    # Large misses mean a noisy house, and misses that keep their sign a restless one.
    noise = learner.noise[d] * (1 + _NOISE_GAIN * (miss**2 - 1))
    unrest = learner.unrest[d] * (1 + _UNREST_GAIN * min(max(miss * learner.miss[d], -3.0), 3.0))
    learner.noise[d] = min(max(noise, _NOISE_RANGE[0]), _NOISE_RANGE[1])
    learner.unrest[d] = min(max(unrest, _UNREST_RANGE[0]), _UNREST_RANGE[1])
    learner.miss[d] = miss


def _correct(learner: ModelLearner, d: int, reading_c: float, spread: Floats) -> None:
    variance = learner.covariance[d, 0] + _SENSOR_VARIANCE
    miss_c = reading_c - learner.estimate[d, _THETA]
    for i in range(_SIZE):
        spread[i] = learner.covariance[d, i]
    for i in range(_SIZE):
        learner.estimate[d, i] += spread[i] * (miss_c / variance)
        for j in range(_SIZE):
            learner.covariance[d, i * _SIZE + j] -= spread[i] * spread[j] * (1 / variance)
    for i in (_LOSS, _COOLING):
        _bound(learner, d, i)


def _bound(learner: ModelLearner, d: int, i: int) -> None:
    """Bring one number within its bounds. The others move with it, so the fit stays as good."""
    now = learner.estimate[d, i]
    excess = now - min(max(now, _LOWEST[i]), _HIGHEST[i])
    if excess:
        own = learner.covariance[d, i * _SIZE + i]
        for j in range(_SIZE):
            learner.estimate[d, j] -= excess * learner.covariance[d, i * _SIZE + j] / own


def _publish(learner: ModelLearner, d: int, ahead: Floats, belief: Belief) -> None:
    models, loss = belief.models, max(learner.estimate[d, _LOSS], _LOWEST[_LOSS])
    models.time_constant_s[d], models.sign[d] = 3600 / loss, learner.sign[d]
    models.cooling_c[d] = learner.estimate[d, _COOLING] / loss
    models.gain_c[d] = learner.estimate[d, _GAIN] / loss
    belief.keep[d] = math.exp(-TICK_S * loss / 3600)
    belief.temperature_c[d] = learner.estimate[d, _THETA]
    for k in range(len(LAGS_S)):
        models.lag_c[d, k], belief.lagged[d, k] = (
            learner.estimate[d, _LAGS + k],
            learner.lagged[d, k],
        )
    variance = _SENSOR_VARIANCE + _DRIFT_VARIANCE[_THETA] * learner.unrest[d] * _HORIZON_S / 3600
    for i in range(_SIZE):
        for j in range(_SIZE):
            variance += ahead[i] * learner.covariance[d, i * _SIZE + j] * ahead[j]
    belief.error_c[d] = math.sqrt(variance * learner.noise[d])
