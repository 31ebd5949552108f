"""In-space placebos: controls fitted as if they were treated, so that each effect is an error.

`donor_pool` says which controls or groups are the placebos and which controls may fit each,
`fits` fits them, `placebo_errors` holds what they missed by, and `law` turns that into the
predictive law of the treated unit's error. `limits` says how many are needed and fitted.

References
----------
Abadie, Diamond and Hainmueller (2010), "Synthetic control methods for comparative case studies",
for placebos in space. Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), "Synthetic
difference-in-differences", Algorithm 4, for their errors as a measure of the estimate's variance.
"""
