"""The result of one check on a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    name: str
    problem: str = ""
    remedy: str = ""
    fatal: bool = False
    """If this is set, a failure means that the fit has not converged."""

    @property
    def passed(self) -> bool:
        return not self.problem

    @classmethod
    def of(cls, name: str, has_failed: bool, problem: str, remedy: str, fatal: bool = False) -> "Check":
        return cls(name, problem, remedy, fatal) if has_failed else cls(name)
