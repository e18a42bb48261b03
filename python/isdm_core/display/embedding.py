"""Figures and wide tables, as parts of the report."""

import base64
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from ..assessment.checked import CheckedFit
from .style import png, styled
from .tables import table, tag


def embedded(fit: CheckedFit, caption: str, draw: Callable[..., None], *arguments: object) -> str:
    figure = Figure()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the captions and tables still give the names
        draw(figure, fit, *arguments)
        data = base64.b64encode(png(figure)).decode()
    width = round(100 * figure.get_figwidth())
    image = f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def scrolling(rows: Sequence[Sequence[str]], words: Iterable[int] = (0,)) -> str:
    return f'<div class="scroll">{table(rows, words)}</div>'
