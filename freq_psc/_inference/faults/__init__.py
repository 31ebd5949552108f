"""Faults in the data: stuck values, spikes, level shifts and partial periods.

`search` runs the steps. `runs` finds stuck values and zeros, `residuals` sets each unit's changes
against those of the controls most like it, and `shifts` tests what is left for outliers and level
shifts. `checks` words the result, given a fit. `thresholds` holds the constants.

References
----------
Chen and Liu (1993), "Joint estimation of model parameters and outlier effects in time series",
for finding additive outliers and level shifts one at a time. De Jong and Penzer (1998),
"Diagnosing shocks in time series", for the test of a shift at every period from one solve.
"""
