"""A dashboard's figures in Prometheus's text format."""

import time
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from feedersafe.web.dashboard import DECISION_BOUNDS_S, Breakdown, Dashboard, Gauge


class _DashboardCollector(Collector):
    def __init__(self, dashboard: Dashboard) -> None:
        self._dashboard = dashboard

    def collect(self) -> Iterator[Metric]:
        board = self._dashboard
        prefix = f"feedersafe_{board.party}"
        yield GaugeMetricFamily(
            f"{prefix}_healthy", "1 if /health is 200.", int(not board.faults())
        )
        yield GaugeMetricFamily(f"{prefix}_idle_seconds", "Time since the last tick.", board.idle_s)
        yield CounterMetricFamily(f"{prefix}_ticks", "Ticks since the start.", board.ticks)
        events = CounterMetricFamily(f"{prefix}_events", "Events by kind.", labels=["kind"])
        for kind, count in sorted(board.counters.items()):
            events.add_metric([kind], count)
        yield events
        bounds = [*map(str, DECISION_BOUNDS_S), "+Inf"]
        yield HistogramMetricFamily(
            f"{prefix}_decision_seconds",
            "Time taken to decide one tick.",
            buckets=list(zip(bounds, accumulate(board.decisions), strict=True)),
            sum_value=board.deciding_s,
        )
        if board.role is not None:
            leading = int(board.role == "leader")
            yield GaugeMetricFamily(f"{prefix}_leader", "1 while this process decides.", leading)
            yield GaugeMetricFamily(f"{prefix}_standbys", "Others ready to lead.", board.standbys)
        for name, meaning, label, values in (*_breakdowns(board), *board.breakdowns()):
            family = GaugeMetricFamily(f"{prefix}_{name}", meaning, labels=[label])
            for key, value in sorted(values.items()):
                family.add_metric([key], value)
            yield family
        meaning = "How far its clock is ahead of the other parties'."
        for gauge in (
            Gauge("clock_offset_seconds", meaning, board.clock_offset_s),
            *board.gauges(),
        ):
            if gauge.value is not None:
                yield GaugeMetricFamily(f"{prefix}_{gauge.name}", gauge.help, gauge.value)


def _breakdowns(board: Dashboard) -> Iterator[Breakdown]:
    warnings = dict.fromkeys(board.warnings(), 1)
    left_s = {name: end - time.time() for name, end in board.expiries.items()}
    yield Breakdown("warning", "1 while it needs a person.", "kind", warnings)
    yield Breakdown("certificate_left_seconds", "Until it expires.", "certificate", left_s)
    yield Breakdown("data_age_seconds", "Since it was last heard.", "feed", board.ages_s())
    if board.roster is not None:
        yield Breakdown("homes", "Homes in each state.", "state", board.roster.counts())


def registry_of(dashboard: Dashboard) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_DashboardCollector(dashboard))
    ProcessCollector(registry=registry)
    return registry
