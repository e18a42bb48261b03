"""From a user's arguments to a specification: the region's frame, the latent effects and fusion's covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ..design.fields import named_fields
from ..design.priors import Priors
from ..design.syntax import Syntax, parse
from ..progress import using_threads
from ..sources.base import Source
from ..space.layer_times import bounded_for, check_layers, with_layers_for
from ..space.region import StudyRegion
from .arguments import matched, require_sources
from .field_effects import laid_out
from .made_covariates import with_made_covariates
from .model import CompiledModel, build
from .periods import require_time_in_all, through_time, with_aliases
from .placing import framed, off_barriers
from .specification import Arguments, Specification, fusion_of


def specify(arguments: Arguments, sources: Mapping[str, Source], region: StudyRegion) -> Specification:
    """Work out all that is not worked out again when the model is loaded or simulated."""
    require_time_in_all(sources, arguments.periods)
    slopes = (slope.syntax for field in named_fields(arguments.field).values() if (slope := field.slope))
    formulas = [parse(arguments.formula), *slopes]
    region = with_layers_for(region, has_time=any(source.time is not None for source in sources.values()))
    sources = matched(sources, [name for each in formulas for name in each.variables], region)
    region, fusion = framed(region, sources), fusion_of(arguments, sources)
    region = through_time(region, fusion.fitted(sources), arguments.periods)
    region = with_aliases(region, fusion.fitted(sources), [name for each in formulas for name in each.variables])
    region = _with_layers_checked(region, formulas, sources)
    with using_threads():
        latent = laid_out(arguments, sources, region, fusion)
        region, made = with_made_covariates(fusion, sources, off_barriers(region, latent), latent)
    smoothed = {each.expression.strip("`") for each in parse(arguments.formula).smooths}
    terms = (name if name.isidentifier() else f"`{name}`" for name in made.names if name not in smoothed)
    return Specification(arguments, sources, region, latent, parse(" + ".join([arguments.formula, *terms])), made)


def _with_layers_checked(region: StudyRegion, formulas: Sequence[Syntax], sources: Mapping[str, Source]) -> StudyRegion:
    """Check the layers that change, where these formulas or the sources' own use them."""
    formulas = [*formulas, *(formula for source in sources.values() for formula in source.formulas)]
    used = [name for each in formulas for name in each.variables]
    used += [name for source in sources.values() for name in source.measured]
    tables = (table for source in sources.values() for table in source.tables.values())
    columns = {column for table in tables if isinstance(table, pd.DataFrame) for column in table.columns}
    check_layers(region, used, columns, classes={name for each in formulas for name in each.classes})
    return bounded_for(region, used)


def without_source(model: CompiledModel, name: str) -> CompiledModel:
    """Build the model of the other sources, with the priors that still apply."""
    whole = model.specification
    region, arguments = whole.region, whole.arguments
    if whole.made.names:
        layers = {key: layer for key, layer in region.layers.items() if key not in whole.made.names}
        region = replace(region, layers=layers, known_outline=region.outline)
    sources = {key: source for key, source in whole.sources.items() if key != name}
    require_sources(sources)
    fusion = {key: strategy for key, strategy in (arguments.fusion or {}).items() if key != name}
    # The source may be the only one in some periods, in which the others must still predict it.
    periods = None if region.periods is None else region.periods.labels
    arguments = replace(arguments, fusion=fusion, periods=periods)
    reduced = build(specify(replace(arguments, priors=None), sources, region), progress=False)
    priors = model.priors.carried_to(arguments.priors or {}, reduced.parameters, reduced.latent)
    return replace(
        reduced,
        specification=replace(reduced.specification, arguments=replace(arguments, priors=priors)),
        priors=Priors.read(priors, reduced.parameters, reduced.latent),
    )
