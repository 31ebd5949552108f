"""Saved fits: one NetCDF file with no pickle in it."""
