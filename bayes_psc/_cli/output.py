"""Results as JSON, and figures as files."""

import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from freq_psc._common.writing import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def as_json(fields: Mapping[str, object]) -> str:
    """Write strict JSON, with null for what is not finite."""
    return json.dumps(_plain(fields), indent=2, allow_nan=False, default=str)


def _plain(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        return {str(label): _plain(row) for label, row in value.iterrows()}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save_figure(drawn: "Axes | Figure", path: str) -> None:
    """Write the figure that a plot returned, or that its axes belong to, and close it."""
    import matplotlib.pyplot as plt

    figure = cast("Figure", drawn.figure)
    image = io.BytesIO()
    figure.savefig(image, dpi=120, format=Path(path).suffix[1:].lower())
    plt.close(figure)
    write_file(path, image.getvalue())
