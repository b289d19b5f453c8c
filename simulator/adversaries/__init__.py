"""Aggregators that mean harm, for testing an operator."""

from simulator.adversaries.attacks import ATTACKS, Attack, adversary
from simulator.adversaries.search import find_worst_attack

__all__ = ["ATTACKS", "Attack", "adversary", "find_worst_attack"]
