"""What a check says of a fit's conclusion."""

from typing import Literal

Status = Literal["pass", "caution", "fail", "info"]  # "info" counts neither for nor against it
