"""Users' time series, such as signals, traces and weather, brought onto the 2 s tick.

`layout` finds the header and the kind of each column, and `time_columns` those that tell the time.
`reader` turns one column into a `Series`, and `window` checks and resamples the part that is asked
for. A fault outside it does no harm.
"""
