"""Read a feeder and a signal, look at the feeder, run it, and write the results.

python examples/api/own_files.py [FEEDER [SIGNAL [START]]]
"""

import sys

import feedersafe

given = dict(zip(("feeder", "signal", "start"), sys.argv[1:], strict=False))
try:
    scenario = feedersafe.load_scenario(minutes=10, **given)
    feeder = feedersafe.read_feeder(scenario.feeder[0])
    lowest = min(feedersafe.survey(feeder).voltages, key=lambda reading: reading.value)
    print(f"{feeder.name}: {feeder.houses} homes, lowest voltage {lowest.value:.3f} p.u.")
    run = feedersafe.simulate(scenario, compare=True)
except feedersafe.InputError as error:
    sys.exit(str(error))

print(f"PJM score: {run.summary['scores']['current']:.3f}")
print(f"Violations without the operator: {len(run.summary['violations_without_safety'])}")
print(f"Violations with the operator: {len(run.violations)}")
feedersafe.write_run(run, "run")
