"""The gap as AR(1) plus white noise, and the forecast errors that this model implies.

It is a working model: it gives the errors' shape, and the placebos correct their scale.

References
----------
Harvey (1989), "Forecasting, structural time series models and the Kalman filter", for the model.
Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are unequal",
and Harville (1974), "Bayesian inference for variance components using only error contrasts", for
the restricted likelihood. Chan and Jeliazkov (2009), "Efficient simulation and integrated
likelihood estimation in state space models", for banded solves in place of a filter.
"""
