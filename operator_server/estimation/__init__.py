"""From a utility's telemetry to the state of the whole feeder."""
