"""Placebo tests in space and in time."""
