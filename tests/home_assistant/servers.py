"""A program, run in the product's environment: the broker, both servers, and two emulated homes.

It prints where they are. Each line of its input, `TOPIC PAYLOAD`, is then published as `grid`.
"""

import json
import signal
import sys

from simulator.live.testbed import Testbed

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    homes = sys.argv[1:]
    options = {"devices": len(homes) + 2, "own_devices": homes, "tls": True}
    with Testbed(**options, without=["aggregator", "grid"]) as bed:
        bed.start("aggregator", schedule="topic", event_allowance_c=2, ramp_kw=100, min_kw=0)
        grid = bed.client("grid")
        bed.wait_until(lambda: bed.state("aggregator"), "the aggregator")
        pages = {name: bed.url(name) for name in ("aggregator", "operator")}
        print(json.dumps({"folder": str(bed.deployment.folder), **pages}), flush=True)
        for line in sys.stdin:
            bed.check_parts()
            grid.publish(*line.strip().split(" ", 1))
