"""From draws to tables, checks and plots."""
