"""A whole deployment on the wall clock, with TLS and access rules, on R1-12.47-1 and RegD.

    python -m benchmarks.wall_clock [--devices 2265] [--minutes 10] [--data FOLDER]

The broker and both servers are processes of their own, and the fleet runs in this one. For another
number of devices the houses are scaled, so that the feeder carries the same load. No prior fits
such houses, so the servers then start with their models saved, as if learned before. Every figure
counts from a minute after the last lease was granted, and messages are counted at the devices.
"""

import argparse
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.live import DATA, FEEDER, SIGNAL, START
from benchmarks.watching import resident_mb, verdict
from feedersafe.server.state_folder import ModelStore, StateFolder
from simulator.live.testbed import Testbed
from simulator.scenario import Houses

R1_HOUSES = 2265
TICKS_PER_MINUTE = 30
#: Up to the feeder's own number of houses, and beyond it.
MAX_P99_S = (1.0, 1.2)
MAX_MESSAGES = 5.0
#: From the middle of the run to its end, by each part.
MAX_GROWTH = 0.05
PARTS = ("fleet", "operator", "aggregator")


def scaled_houses(devices: int) -> dict[str, Any]:
    """Smaller houses with the same time constants and duty cycles."""
    usual, factor = Houses(), devices / R1_HOUSES
    return {
        "r_c_per_kw": [value * factor for value in usual.r_c_per_kw],
        "c_kwh_per_c": [value / factor for value in usual.c_kwh_per_c],
        "thermal_kw": [value / factor for value in usual.thermal_kw],
        "baseload_kw": usual.baseload_kw / factor,
    }


def save_true_models(bed: Testbed) -> None:
    population = bed.fleet.case.population
    loss_per_h = 3600 / population.models.time_constant_s
    cooling_c_per_h = loss_per_h * population.models.cooling_c
    models = [[a, b, 1e-5, 0.0, 1e-3] for a, b in zip(loss_per_h, cooling_c_per_h, strict=True)]
    for server, prefix in (("aggregator", f"{bed.feeder}/"), ("operator", "")):
        saved = dict(zip((prefix + name for name in population.names), models, strict=True))
        with closing(StateFolder(bed.deployment.folder / "state" / server)) as folder:
            folder.write(ModelStore.FILE, {"models": saved})


def measure(bed: Testbed, minutes: float) -> bool:
    processes = {name: [psutil.Process(child.pid)] for name, child in bed.servers.items()}
    processes["broker"] = [psutil.Process(pid) for pid in bed.brokers[0].pids]
    processes["fleet"] = [psutil.Process()]
    clients = [device.client for device in bed.fleet.thermostats.devices.values()]
    ticks, errors_kw, memory = round(minutes * TICKS_PER_MINUTE), [], []

    def note(moment: Any) -> None:
        errors_kw.append(moment.power_kw - moment.target_kw)

    def cpu_s() -> dict[str, float]:
        return {n: sum(sum(p.cpu_times()[:2]) for p in group) for n, group in processes.items()}

    # In place of the testbed's history, which would be this process's own growth.
    bed.fleet.on_tick = note
    before, cpu_before = {name: bed.state(name) for name in PARTS}, cpu_s()
    logins = sum(client.connections for client in clients)
    for _ in range(2):
        bed.wait_ticks(ticks // 2)
        memory.append({name: resident_mb(group) for name, group in processes.items()})
    after, cpu_after = {name: bed.state(name) for name in PARTS}, cpu_s()

    def more(name: str) -> int:
        return int(after["fleet"][name] - before["fleet"][name])

    missed = sum(
        after[name]["counters"]["missed_ticks"] - before[name]["counters"]["missed_ticks"]
        for name in PARTS
    )
    counts = Counter(after["fleet"]["report_to_relay_s"])
    counts -= Counter(before["fleet"]["report_to_relay_s"])
    latencies_s = np.repeat([float(s) for s in counts], list(counts.values()))
    p99_s = float(np.percentile(latencies_s, 99)) if len(latencies_s) else np.inf
    device_minutes = len(clients) * more("ticks") / TICKS_PER_MINUTE
    sent, received = more("sent") / device_minutes, more("received") / device_minutes
    lost = sum(client.connections for client in clients) - logins
    rms_pct = 100 * np.sqrt(np.mean(np.square(errors_kw))) / bed.fleet.case.timeline.baseline_kw[0]

    print(f"{len(clients):,} devices for {more('ticks')} ticks; RMS error {rms_pct:.2f} %")
    print(f"{len(latencies_s):,} outside switches; {more('dropped')} messages dropped by devices")
    print(f"messages per device per minute: {sent:.2f} sent, {received:.2f} received")
    print(f"operator's alarms at the end: {len(after['operator']['alarms'])}", end="; ")
    print(f"devices with a lease: {after['fleet']['leased']:,}")
    for name in processes:
        share = (cpu_after[name] - cpu_before[name]) / (2 * more("ticks"))
        print(f"{name:<12}{memory[1][name]:6.0f} MB{share:6.0%} of a core")
    growth = max(memory[1][name] / memory[0][name] - 1 for name in processes)
    messages, aim_s = sent + received, MAX_P99_S[len(clients) > R1_HOUSES]
    met = [
        verdict("ticks missed, by any part", str(missed), "0", missed == 0),
        verdict("connections lost", str(lost), "0", lost == 0),
        verdict(
            "report to relay, 99th percentile", f"{p99_s:.2f} s", f"< {aim_s} s", p99_s < aim_s
        ),
        verdict("memory growth in the second half", f"{growth:.1%}", "< 5%", growth < MAX_GROWTH),
        verdict("messages per device-minute", f"{messages:.2f}", "<= 5", messages <= MAX_MESSAGES),
    ]
    return all(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--devices", type=int, default=R1_HOUSES)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--safety", default="online")
    options = parser.parse_args()
    with Testbed(
        devices=options.devices,
        tick_s=2,
        tls=True,
        without=("aggregator", "operator"),
        feeder=options.data / FEEDER,
        signal=options.data / SIGNAL,
        start=START,
        safety=options.safety,
        houses=scaled_houses(options.devices),
    ) as bed:
        if options.devices != R1_HOUSES:
            save_true_models(bed)
        bed.start("aggregator")
        bed.start("operator")
        bed.wait_until(lambda: not bed.now.outcome.unleased.any(), "every lease", 300)
        bed.wait_ticks(TICKS_PER_MINUTE)
        return 0 if measure(bed, options.minutes) else 1


if __name__ == "__main__":
    sys.exit(main())
