"""Regulation signals: read from a user's file, or synthetic."""

from feedersafe.inputs.series.stamps import DateOrder, parse_start
from feedersafe.signals.model import Signal
from feedersafe.signals.reader import read_signal
from feedersafe.signals.synthetic import synthetic_signal

__all__ = ["DateOrder", "Signal", "parse_start", "read_signal", "synthetic_signal"]
