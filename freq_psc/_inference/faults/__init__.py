"""Faults in the data: stuck values, spikes, level shifts and partial periods.

`search` runs the steps. `runs` finds stuck values and zeros, and `rescaling` changes of units.
`residuals` sets each unit's changes against those of the controls most like it, `shifts` tests what
is left, and `jumps` describes what stands out. `partial` and `last_stretch` warn of what no fit can
repair. `checks` and `phrases` word the result, and `thresholds` holds the constants.

References
----------
Chen and Liu (1993), "Joint estimation of model parameters and outlier effects in time series",
for finding additive outliers and level shifts one at a time. De Jong and Penzer (1998),
"Diagnosing shocks in time series", for the test of a shift at every period from one solve.
"""
