"""From draws to tables, checks, plots and files."""
