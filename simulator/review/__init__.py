"""Whether an aggregation may connect to a feeder, and with how many kW."""
