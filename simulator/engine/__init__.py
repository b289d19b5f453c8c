"""Running a period in one process: the tick, its recording, and a run's tables."""
