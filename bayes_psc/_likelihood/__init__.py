"""The quasi-likelihood of the moment conditions, under each noise model."""
