"""Controls fitted as if they were treated: the donor pool, the fits, their errors and their law."""
