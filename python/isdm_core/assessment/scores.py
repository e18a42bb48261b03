"""Log-likelihoods row by row: at one draw, and averaged over a fit's uncertainty for rows that it has not seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from .. import _native
from ..arrays import Bools, Floats, sum_by
from ..prediction.draws import best_guess, many_draws
from ..prediction.fitted import FittedModel
from ..sources.base import Survey
from ..sources.draw import Draw
from ..sources.terms import Block

_DRAWS = 200
_GRID = np.linspace(-7, 7, 801)
_VALUES_AT_ONCE = 4_000_000


def _own_blocks(survey: Survey, draw: Draw) -> Sequence[Block]:
    return survey.blocks_with(draw.held) if survey.outcomes.alone is None else [survey.outcomes.alone]


def row_likelihoods(survey: Survey, blocks: Sequence[Block], draw: Draw) -> Floats:
    outcomes = survey.outcomes
    rows = len(blocks[0]) if blocks[0].has_state else len(outcomes.observed)
    return np.sum([sum_by(outcomes.rows_of(block), draw.terms(block), rows) for block in blocks], axis=0)


def own_likelihoods(survey: Survey, draw: Draw) -> Floats:
    """Return the log-likelihood of each of a source's own rows, even where it shares its terms."""
    return row_likelihoods(survey, _own_blocks(survey, draw), draw)


def held_out_scores(fit: FittedModel, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Return, for each source, the scores of the rows that the fit left out, by their positions."""
    model, guess = fit.model, best_guess(fit)
    held_out = {name: _HeldOut(model.surveys[name], rows, guess) for name, rows in model.scored.items() if rows.any()}
    for draw in many_draws(fit, _DRAWS, rng):
        for rows in held_out.values():
            rows.add(draw)
    return {name: rows.scores(rng) for name, rows in held_out.items()}


class _Terms:
    """A block's terms in some rows, and their inputs at each draw."""

    def __init__(self, block: Block, survey: Survey, rows: Bools, draw: Draw) -> None:
        owner = survey.outcomes.rows_of(block)
        kept = np.flatnonzero(rows[owner])
        row = (np.cumsum(rows) - 1)[owner[kept]]
        self.native, self.constant = draw.evaluator.block(block).keeping(kept), block.constants[kept]
        self.problem = _native.Problem([self.native], len(draw.parameters))
        self.summing = sparse.csr_array((np.ones(len(kept)), (np.arange(len(kept)), row)), (len(kept), rows.sum()))
        self.row_of_input = np.repeat(row, block.widths[kept])
        self.inputs: list[Floats] = []

    def likelihoods(self, white: Floats, leading: Floats, moves: Floats) -> Floats:
        """Return the rows' log-likelihoods at points of a normal approximation to their inputs.

        Each row of `white` holds standard normal weights of the centred draws, and gives one point. For each data row,
        that point is then shifted by `moves` along its `leading` direction.
        """
        inputs, total = np.array(self.inputs), []
        mean, row = inputs.mean(axis=0), self.row_of_input
        root = (inputs - mean) / np.sqrt(len(inputs))
        lead, step = (root * leading[:, row]).sum(axis=0), max(1, _VALUES_AT_ONCE // len(mean))
        for batch in (slice(first, first + step) for first in range(0, len(white), step)):
            points = mean + white[batch] @ root + moves[batch][:, row] * lead
            terms = self.native.terms(points.ravel()).reshape(len(points), -1) + self.constant
            total.append(np.nan_to_num(terms, nan=-1e300, neginf=-1e300) @ self.summing)
        return np.vstack(total)


class _HeldOut:
    """Some rows of a source, and what each draw forecasts for them."""

    def __init__(self, survey: Survey, rows: Bools, draw: Draw) -> None:
        self.outcomes, self.rows = survey.outcomes, rows
        blocks = [block for block in _own_blocks(survey, draw) if rows[survey.outcomes.rows_of(block)].any()]
        self.terms = [_Terms(block, survey, rows, draw) for block in blocks]
        self.expected: list[Floats] = []
        self.absent: list[Floats] = []

    def add(self, draw: Draw) -> None:
        forecast, internal = self.outcomes.forecast(draw), draw.internal
        self.expected.append(forecast.expected[self.rows])
        self.absent.append(forecast.absent[self.rows])
        for terms in self.terms:
            terms.inputs.append(terms.problem.inputs(0, internal, draw.latent))

    def scores(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return each row's log and Brier scores, with its inputs taken as normal.

        A large count's likelihood is so narrow that draws would miss it. So the direction in which a row's
        expected value moves gets a fine grid, and only the others are left to chance.
        """
        level = np.log(np.clip(self.expected, 1e-300, None))
        level -= level.mean(axis=0)
        leading = level / np.linalg.norm(level, axis=0).clip(1e-9)
        white = rng.standard_normal((len(_GRID), len(level)))
        moves = _GRID[:, None] - white @ leading
        weights = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
        total = np.sum([terms.likelihoods(white, leading, moves) for terms in self.terms], axis=0)
        peak, observed = total.max(axis=0), self.outcomes.observed[self.rows]
        columns = {
            "observed": observed,
            "expected": np.mean(self.expected, axis=0),
            "log_score": peak + np.log(weights @ np.exp(total - peak)),
            "brier": np.square(np.mean(self.absent, axis=0) - (observed == 0)),
        }
        return pd.DataFrame(columns, np.flatnonzero(self.rows))
