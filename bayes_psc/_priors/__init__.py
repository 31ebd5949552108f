"""Priors: what users write, and what the samplers need of them."""
