"""A fit's tables as HTML. Every piece of text passes through `escape`."""

from collections.abc import Iterable, Sequence
from html import escape

from ..assessment.checked import CheckedFit
from .inputs import coverage_rows
from .summary import heading, index_summary, parameter_rows, shortened, smooth_rows


def tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"


def table(rows: Sequence[Sequence[str]], words: Iterable[int] = (0,)) -> str:
    """Return a table whose first row is its heading. The columns in `words` are aligned left, and others right."""
    left = set(words)

    def line(cell: str, row: Sequence[str]) -> str:
        cells = (
            f'<{cell} style="text-align:{"left" if k in left else "right"}">{escape(text)}</{cell}>'
            for k, text in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in rows[1:])
    return f"<table><thead>{line('th', rows[0])}</thead><tbody>{body}</tbody></table>"


def compact(fit: CheckedFit) -> str:
    """Return the summary of a fit that a notebook shows."""
    title, *facts = heading(fit)
    look = 'style="border-left:4px solid #D55E00;padding-left:.6em"'
    doubts = [
        f"<p {look}>{escape(f'{each.problem} {each.remedy}')}</p>" for each in fit.quick_checks if not each.passed
    ]
    text = f"<p>{tag('b', title)}<br><small>{'<br>'.join(map(escape, facts))}</small></p>"
    tables = table(parameter_rows(fit)) + (table(smooth_rows(fit)) if fit.model.latent.smooths else "")
    if fit.surface.periods is not None:
        rows, words = index_summary(fit)
        tables = table(coverage_rows(fit.model)) + tables + (table(shortened(rows)) if rows else "") + tag("p", words)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(doubts)}{text}{tables}</div>'
