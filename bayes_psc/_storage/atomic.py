"""Safe writing, from `freq_psc._common.writing`."""

from freq_psc._common.writing import check_destination, replacing

__all__ = ["check_destination", "replacing"]
