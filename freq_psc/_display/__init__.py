"""From tidy tables to text, HTML and plots."""
