"""How far the utility's records are from the feeder, as smart meters' intervals show it.

An interval gives every meter's load and its voltage. So what a power flow with those loads misses
of the voltages, d, is the error of the records alone. Least squares divides d among the sections.
That gives each node's offset, and leaves each meter a part w that arose in its own service: from
its transformer down. A wrong impedance makes w a steady share α of the service's drop g. What no
such share explains is the mismatch (`docs/estimation.md`):

    (8) mismatch² = the least mean of (w − α g)² over the last intervals, for |α| ≤ 0.3

A meter on another transformer or phase than is recorded has a large one, and so may its neighbours.
They are named for a person to check. The records are never rewritten.
"""

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.notes import some
from operator_server.controller import Alarm
from operator_server.estimation.least_squares import GRID, SOURCE, UNREAD, Problem, Tree, solve

#: The standard deviation of a section's impedance, as a share of it.
_IMPEDANCE_ERROR = 0.15
#: Those of the source's voltage, of each phase's beside it, and of what else a meter's model lacks.
_SOURCE_ERROR_PU, _PHASE_ERROR_PU, _SERVICE_ERROR_PU = 0.005, 0.002, 0.0005
#: That of an interval's mean voltage.
_READING_ERROR_PU = 0.0005
#: Primary sections are taken to err together over about this much drop.
_RUN_PU = 0.05
#: The offsets are means over about so many intervals, and the mismatch over about so many.
_OFFSET_INTERVALS, _MISMATCH_INTERVALS = 3, 12
#: An interval is fitted this many times, which lets the weights of odd meters settle.
_PASSES = 8
#: The most α of (8).
_MOST_IMPEDANCE_ERROR = 0.3
#: A meter is doubtful from its fourth interval on, while its mismatch is over a revenue meter's
#: accuracy together with this share of its service's drop. Doubt ends well under that.
_LEAST_INTERVALS, _ACCURACY_PU, _DROP_SHARE, _CLEARED_SHARE = 4, 0.0015, 0.05, 0.7
#: It must also be off by half of that in over this share of its intervals.
_ODD_SHARE = 0.5
#: At an instant, w has this many times the variance of its mean over an interval.
_INSTANT = 2.0
#: A transformer that feeds more meters than this is a substation's.
_MOST_SERVICE_METERS = 200


class RecordErrors:
    def __init__(self, feeder: Feeder, tree: Tree) -> None:
        self._tree, meters = tree, len(feeder.meters)
        self._names = [meter.name for meter in feeder.meters]
        self._transformer_names, self._transformer, primary = _services(feeder, tree)
        #: For each meter: the node that feeds its service transformer, or with none the meter.
        self.primary_node: Ints = primary
        self._is_primary = np.zeros(len(tree), bool)
        self._is_primary[primary] = True
        for node in range(len(tree) - 1, GRID, -1):
            self._is_primary[tree.parent[node]] |= self._is_primary[node]
        #: For each node: what to add to the power flow's voltage.
        self.offset_pu = np.zeros(len(tree))
        self.mismatch_pu = np.zeros(meters)
        self.doubtful: Bools = np.zeros(meters, bool)
        #: For each meter: the variance that doubt adds to its voltage. The offset takes w's mean.
        self.doubt_pu2 = np.zeros(meters)
        self.alarms: tuple[Alarm, ...] = ()
        self._intervals, self._meter_intervals = 0, np.zeros(meters)
        #: For each meter: the means of w, w², w g and g².
        self._means = np.zeros((4, meters))
        self._odd_share = np.zeros(meters)

    def error_pu2(self, meter_kw: Floats) -> Floats:
        """For each node: the variance of the error across it that is left beside the offsets."""
        return self._variance(meter_kw, 1 / (1 + self._intervals))

    def _variance(self, meter_kw: Floats, unknown_share: float) -> Floats:
        tree = self._tree
        drop_pu = abs(tree.pu_per_kw * tree.below(meter_kw))
        # A wrong conductor type is wrong in many primary sections in a row, so their errors add up.
        together_pu = np.where(self._is_primary, np.maximum(drop_pu, _RUN_PU), drop_pu)
        variance = unknown_share * _IMPEDANCE_ERROR**2 * drop_pu * together_pu
        variance += tree.at_nodes(np.full(len(meter_kw), _SERVICE_ERROR_PU**2))
        variance[SOURCE], variance[tree.head_nodes] = _SOURCE_ERROR_PU**2, _PHASE_ERROR_PU**2
        return variance

    def take_interval(self, missed_pu: Floats, meter_kw: Floats, load_kw2: Floats) -> None:
        """`missed_pu` is d, or NaN. `load_kw2` is the variance of each meter's `meter_kw`."""
        tree, leaf, primary = self._tree, self._tree.meter_node, self.primary_node
        read = ~np.isnan(missed_pu) & (leaf != GRID)
        voltage_pu, voltage_pu2 = np.zeros(len(tree)), np.full(len(tree), UNREAD)
        voltage_pu[leaf[read]], voltage_pu2[leaf[read]] = missed_pu[read], _READING_ERROR_PU**2
        problem = Problem.unread(tree.at_nodes(load_kw2), self._variance(meter_kw, 1.0))
        problem = problem._replace(voltage_pu=voltage_pu, voltage_pu2=voltage_pu2)
        w = self.mismatch_pu
        # In each pass, a meter with a large w counts for less in what its neighbours share.
        for _ in range(_PASSES):
            fit = solve(tree, problem._replace(error_pu2=problem.error_pu2 + tree.at_nodes(w**2)))
            by_loads_pu = (fit.voltage_pu - fit.error_pu)[leaf]
            w = np.where(read, missed_pu - by_loads_pu - fit.error_pu[primary], 0)
        self._intervals = min(self._intervals + 1, _OFFSET_INTERVALS)
        self.offset_pu += (fit.error_pu - self.offset_pu) / self._intervals

        _, drop_pu = tree.response(meter_kw)
        # A meter is not judged while an unread neighbour's load could explain its voltage.
        spread2 = solve(tree, Problem.unread(problem.load_kw2, np.zeros(len(tree)))).voltage_pu2
        telling = read & (spread2[leaf] - spread2[primary] < (_ACCURACY_PU / 2) ** 2)
        self._judge(telling, w, drop_pu[leaf] - drop_pu[primary])

    def _judge(self, read: Bools, w: Floats, g: Floats) -> None:
        self._meter_intervals += read
        weight = read / np.clip(self._meter_intervals, 1, _MISMATCH_INTERVALS)
        self._means += weight * (np.array([w, w * w, w * g, g * g]) - self._means)
        mean_w, ww, wg, gg = self._means
        share = np.clip(wg / (gg + 1e-12), -_MOST_IMPEDANCE_ERROR, _MOST_IMPEDANCE_ERROR)
        self.mismatch_pu = np.sqrt(np.maximum(ww - 2 * share * wg + share**2 * gg, 0))
        allowed_pu = np.sqrt(_ACCURACY_PU**2 + _DROP_SHARE**2 * gg)
        allowed_pu[self.doubtful] *= _CLEARED_SHARE
        # A few odd intervals are no reason for doubt.
        self._odd_share += weight * ((abs(w - share * g) > allowed_pu / 2) - self._odd_share)
        often = (self._odd_share > _ODD_SHARE) & (self._meter_intervals >= _LEAST_INTERVALS)
        self.doubtful = often & (self.mismatch_pu > allowed_pu)
        self.doubt_pu2 = self.doubtful * _INSTANT * np.maximum(ww - mean_w**2, _ACCURACY_PU**2)
        self.alarms = (self._alarm(),) if self.doubtful.any() else ()

    def _alarm(self) -> Alarm:
        """It names a transformer in place of its meters if it has several, and all are doubtful."""
        transformer, count = self._transformer, len(self._transformer_names)
        meters, doubtful = (np.bincount(transformer, w, count) for w in (None, self.doubtful))
        whole = (meters > 1) & (doubtful == meters)
        whole[0] = False
        worst_first = np.argsort(-self.mismatch_pu, kind="stable")
        names = dict.fromkeys(
            self._transformer_names[transformer[m]] if whole[transformer[m]] else self._names[m]
            for m in worst_first[self.doubtful[worst_first]].tolist()
        )
        elements = tuple(names)
        message = (
            f"Smart meters' voltages keep contradicting the records at {some(elements)}. Check "
            "which transformer and phase feed them. Their homes are left to their thermostats."
        )
        return Alarm("records", elements[0], message, elements)


def _services(feeder: Feeder, tree: Tree) -> tuple[list[str], Ints, Ints]:
    """The service transformers' names; and each meter's, and the node that feeds that.

    Transformer 0 stands for none.
    """
    sections, names = tree.sections, [""]
    owner, top = np.zeros((2, len(sections)), np.int64)
    transformers = [branch for branch in feeder.branches if branch.kind == "transformer"]
    # Of two in one section, the smaller is the service's.
    for branch in sorted(transformers, key=lambda branch: -(branch.rating or 0)):
        section = sections.of_bus.get(branch.to_bus, 0)
        if section and len(sections.meters_below(section)) <= _MOST_SERVICE_METERS:
            owner[section], top[section] = len(names), section
            names.append(branch.name)
    for section, above in enumerate(sections.parent.tolist()):
        if not owner[section]:
            owner[section], top[section] = owner[above], top[above]
    own = sections.meter_section
    top_node = tree.node[np.where(top[own] > 0, top[own], own), sections.meter_phase]
    return names, owner[own], tree.parent[top_node]
