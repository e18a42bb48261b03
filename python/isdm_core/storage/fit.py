"""Pickles of fits name `unpack_fit` in this module."""

from ..api.loading import unpickled_fit as unpack_fit

__all__ = ["unpack_fit"]
