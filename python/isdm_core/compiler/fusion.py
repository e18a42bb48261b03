"""How far each source is trusted: shared, correlated, or turned into covariates (Pacifici et al. 2017, 2019)."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..design.fields import FieldComponent
from ..errors import InputError, require_choice, suggestion
from ..sources.base import Source
from ..sources.context import own_field_of, own_intensity_of

_STRATEGIES = ("shared", "correlation", "covariate", "covariate-count", "covariate-smooth")


@dataclass(frozen=True)
class Fusion:
    """The sources that do not simply share the model's surface."""

    correlated: tuple[str, ...]
    smoothed: dict[str, bool]
    """These sources become covariates, and each is smoothed or not."""

    @classmethod
    def of(cls, given: object, sources: Mapping[str, Source], has_field: bool, smooth: bool) -> "Fusion":
        """Check the `fusion` argument of a model. With `smooth`, plain `"covariate"` means `"covariate-smooth"`."""
        if not isinstance(given, Mapping | None):
            raise InputError("fusion must map a source's name to a strategy, as in {'ebird': 'correlation'}.")
        for name, strategy in (given or {}).items():
            if name not in sources:
                raise InputError(f"fusion names '{name}', which is not a source. {suggestion(name, sources)}")
            require_choice(f"fusion['{name}']", strategy, _STRATEGIES)
        chosen = dict.fromkeys(sources, "shared") | dict(given or {})
        if "shared" not in chosen.values():
            raise InputError(
                'fusion leaves no source to describe the species itself. Make the most trusted one "shared".'
            )
        smoothed = {
            name: smooth if each == "covariate" else each.endswith("smooth")
            for name, each in chosen.items()
            if each.startswith("covariate")
        }
        fusion = cls(tuple(name for name, strategy in chosen.items() if strategy == "correlation"), smoothed)
        if not has_field and (components := fusion.components(sources)):
            name = components[0].label
            needs = 'fusion="correlation"' if name in fusion.correlated else "spatial"
            raise InputError(
                f"{name}: {needs} needs the model to have a field with no by. Add one, such as field=isdm.Matern()."
            )
        return fusion

    def fitted(self, sources: Mapping[str, Source]) -> dict[str, Source]:
        """Return the sources that stay in the likelihood."""
        return {name: source for name, source in sources.items() if name not in self.smoothed}

    def components(self, sources: Mapping[str, Source]) -> list[FieldComponent]:
        """Return the components that single sources have in the model's main field."""
        return [
            FieldComponent(name, own_intensity_of(name))
            if name in self.correlated
            else FieldComponent(name, own_field_of(name), is_correlated=source.spatial == "correlated")
            for name, source in self.fitted(sources).items()
            if name in self.correlated or isinstance(source.spatial, str)
        ]
