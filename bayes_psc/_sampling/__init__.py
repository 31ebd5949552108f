"""From a quasi-likelihood and priors to draws."""
