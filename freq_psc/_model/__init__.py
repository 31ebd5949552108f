"""From a panel and options to moment conditions."""
