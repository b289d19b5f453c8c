"""Interval meter data, as utilities export it. See docs/input-files.md.

`columns` tells the loads from everything else in a file, `rows` gathers the readings in one pass,
and `reader` puts them on one clock, as kW for each meter and interval.
"""
