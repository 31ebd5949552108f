"""Inference beyond the sandwich: conformal and weak-proxy sets, and diagnostics."""
