"""Records of the species with no record of where people looked and found nothing."""

from .source import PresenceOnly

__all__ = ["PresenceOnly"]
