"""The frequentist side of the sensitivity analyses: other specifications, and power."""
