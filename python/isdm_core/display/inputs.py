"""What a model understood of its region and its sources, for users to hold against what they meant."""

from ..compiler.model import CompiledModel
from ..errors import InputError
from ..sources.coverage import Totals
from ..space.planes import TRUE_TO_SCALE
from ..space.region import StudyRegion
from .time_wording import span_of


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def area_in_words(area: float, units: str) -> str:
    """Write an area in the region's unit, and where that is unwieldy in hectares or square kilometres too."""
    text = f"{amount(area)} {units}2"
    if units == "m" and area >= 1e4:
        return f"{text} ({amount(area / 1e6)} km2)" if area >= 1e7 else f"{text} ({amount(area / 1e4)} ha)"
    return text


def region_lines(region: StudyRegion) -> list[str]:
    """Describe the region's area, where its outline came from, and the projection in which it is measured."""
    lines, frame = ["Region: none, so there is no map, and a total needs areas."], region.frame
    if region.has_extent:
        try:
            lines = [f"Region: {area_in_words(region.area, region.units)}, from {region.origin}."]
        except InputError as error:
            lines = [f"Region: its area is not known, since {error}"]
    if frame.crs is None:
        return lines + [f"Coordinates have no CRS, and are taken to be in {region.units}."] * region.has_extent
    text = f"Coordinates: {frame.description}"
    if frame.plane is not None:
        text += f", since {frame.plane.why_replaced}" * bool(frame.plane.why_replaced)
        text += ". Each support is corrected by its own scale" * (frame.plane.length_error > TRUE_TO_SCALE)
    return [*lines, f"{text}."]


def coverage_rows(model: CompiledModel) -> list[tuple[str, ...]]:
    """Return a table of each source's rows, distinct sites, total effort, ground covered and any span of time."""
    each = [(name, *_cells(totals, model.region.units)) for name, totals in model.totals.items()]
    rows = [("Source", "Rows", "Distinct sites", "Total effort", "Ground covered"), *each]
    if (periods := model.region.periods) is None:
        return rows
    spans = [f"{periods.noun.capitalize()}s", *(span_of(model, name) for name in model.totals)]
    return [(*row, span) for row, span in zip(rows, spans, strict=True)]


def _cells(totals: Totals, units: str) -> tuple[str, ...]:
    grounds = "points, with no area", f"{amount(totals.ground)} {units} of line", area_in_words(totals.ground, units)
    effort = "not recorded" if totals.effort is None else f"{amount(totals.effort)} {totals.effort_unit}"
    return f"{totals.rows:,}", f"{totals.sites:,}", effort, grounds[totals.dimension]
