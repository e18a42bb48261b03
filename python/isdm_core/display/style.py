"""What the figures share. The colours (Okabe and Ito's, and viridis) are safe for colour blindness."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"
COLOURS = (ORANGE, BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
PLAIN = FuncFormatter(lambda value, _: number(value))
WIDTH = 9.6
"""A figure is at most this wide, in inches."""

_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.usetex": False,
    "text.parse_math": True,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), np.errstate(all="ignore"):
        yield


def panels(figure: Figure, count: int, across: int, height: float) -> list[Axes]:
    """Return axes in rows of at most `across`, each `height` inches tall."""
    rows = -(-count // across)
    figure.set_size_inches(WIDTH * max(min(count, across), across / 2) / across, rows * height)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, min(count, across), k + 1) for k in range(count)]


def add_legend(figure: Figure) -> None:
    """Put the labels of all the panels in one legend, below them."""
    entries = {
        label: each for axes in figure.axes for each, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=3)


def literal(text: object) -> str:
    """Return a user's words cut to fit, and escaped so that Matplotlib does not read them as mathematics."""
    text = " ".join(str(text).split())
    return (text if len(text) <= 48 else f"{text[:47]}…").replace("$", r"\$")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def png(figure: Figure) -> bytes:
    with styled():
        figure.savefig(file := io.BytesIO(), format="png", dpi=130, bbox_inches="tight", metadata={"Software": None})
    return file.getvalue()
