"""What happened in a run, kept tick by tick."""

from simulator.engine.recording.whole import AWAY_C, Recording

__all__ = ["AWAY_C", "Recording"]
