"""Numbers and tables as text."""

from collections.abc import Sequence

import numpy as np


def figures(se: float, *values: float) -> list[str]:
    """Return values rounded to the third figure of their standard error."""
    if not 1e-6 < se < 1e9:
        return [f"{value:.4g}" for value in values]
    decimals = max(0, 2 - int(np.floor(np.log10(se))))
    return [f"{value:,.{decimals}f}" if abs(value) < 1e12 else f"{value:.3g}" for value in values]


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k < left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
