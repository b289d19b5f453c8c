"""What months of regulation and peak events earn, and what they cost the homes and the feeder."""

from simulator.season.results import Season
from simulator.season.runner import run_season
from simulator.season.sampling import Estimate

__all__ = ["Estimate", "Season", "run_season"]
