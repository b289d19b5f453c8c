"""Tuning the broadcast trackers: their gains, and Strategy I's A_s."""
