"""Simulated panels, with the truth attached."""
