"""Other estimators, and the table that compares them."""
