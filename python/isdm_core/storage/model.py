"""Pickles of models name `unpack_model` in this module."""

from ..api.models import unpickled_model as unpack_model

__all__ = ["unpack_model"]
