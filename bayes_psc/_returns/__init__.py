"""The return on a test's spend, and its hand-off to a marketing mix model."""
