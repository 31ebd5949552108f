"""What a test's treated markets would have spent without it."""
