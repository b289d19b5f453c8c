"""Plug in a safety controller of your own: one that guards line currents, and nothing else."""

import numpy as np

import feedersafe

#: Above this share of its rating, no home below a line may be started.
THRESHOLD = 0.88


class LineGuard:
    def __init__(self, territory: feedersafe.Territory) -> None:
        feeder = territory.feeder
        points, tree = feedersafe.Network(feeder).points, feedersafe.Topology(feeder)
        self.devices_below = {
            point: np.isin(
                territory.device_meters,
                tree.meters_below(feeder.branches[points.branch[point]], points.phases[point]),
            )
            for point in range(points.lines.start, points.lines.stop)
        }

    def decide(self, situation: feedersafe.Situation) -> feedersafe.Decision:
        decision = feedersafe.Decision.free(len(situation.fleet))
        for point, devices in self.devices_below.items():
            if situation.measurement.values[point] > THRESHOLD:
                decision.hold[devices] = feedersafe.NO_ON
                decision.reason[devices] = point
        return decision


run = feedersafe.simulate(
    feedersafe.load_scenario(minutes=10, amplitude=0.4), controller=LineGuard, compare=True
)
for name, recording in (("No safety control", run.unprotected), ("Line guard", run.recording)):
    print(f"{name}: highest line loading {recording.series('max_line_loading').max():.3f}")
feedersafe.write_report(run, "report.html")
