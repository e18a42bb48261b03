"""The units in which results are shown, and the words for them."""

from ..prediction.surface import Surface


def usual_unit(surface: Surface, per: str | None) -> str | None:
    """Return `per`, or by default hectares for a small study and square kilometres for a large one."""
    region = surface.region
    if per is not None or surface.link:
        return per
    if region.units == "km" or (region.has_extent and region.area > 1e8):
        return "km2"
    is_plot = region.crs is None and region.has_extent and region.area <= 1e5
    return "m2" if is_plot else "ha"


def quantity(surface: Surface, per: str | None) -> str:
    if surface.link:
        return "Probability of occupancy"
    return f"{'Relative density' if surface.relative else 'Density'} (per {str(per).replace('2', '²')})"


def total_name(surface: Surface) -> str:
    noun = "biomass" if surface.counts.startswith("biomass") else "abundance"
    return "Relative total" if surface.relative else f"Total {noun}" + " (kg)" * (surface.counts == "biomass in kg")


def index_name(surface: Surface, per: str | None) -> str:
    """Return what the index is of: the share of sites that are occupied, the region's total, or else density."""
    if surface.link:
        return "Share of sites occupied"
    return total_name(surface) if surface.is_mappable else quantity(surface, per)
