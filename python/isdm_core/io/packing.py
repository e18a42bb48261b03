"""Converts stored numbers to values: signedness, missing data, scale and offset (CF conventions, 2.5.1 and 8.1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Bools, Floats
from ..errors import InputError, counted, warn
from .variables import Attributes, Variable, numbers_of

_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}
"""NetCDF leaves these numbers in cells that were never written. Bytes have no such default, since all are values."""

_SINGLE_EPSILON = 1.2e-7
"""The relative spacing of single-precision numbers, 2⁻²³, rounded up."""

_MOST_FLAGS = 20
"""More distinct numbers than this outside a valid range look like data, and not like codes for missing data."""


@dataclass(frozen=True)
class Packing:
    """How a file stores values: a value is `stored * scale + offset`. `fills` and `valid` are in stored units."""

    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)
    integers: np.dtype[np.integer] | None = None
    """The type that stored integers are meant as, which may differ in sign from the type that holds them."""
    precision: type[np.floating] = np.float64
    is_applied: bool = False
    """Whether the numbers given have been scaled already, so that only their gaps remain to be found."""

    def __call__(self, numbers: Array, may_overwrite: bool = False) -> Floats:
        """Returns the values that the stored numbers stand for, with NaN for gaps."""
        stored = self.stored(numbers)
        can_have_gaps = bool(self.fills) or self.valid != (-np.inf, np.inf)
        gaps = self.is_fill(stored) | self.is_invalid(stored) if can_have_gaps else None
        # xarray scales bytes as signed ones if only their valid range says that they are not.
        if self.is_applied and not (self.integers == np.uint8 and (self._unscaled(numbers) < -0.5).any()):
            values = numbers.astype(np.float64)
        elif (self.scale, self.offset) == (1, 0):
            values = stored.astype(np.float64, copy=not may_overwrite)
        else:
            with np.errstate(over="ignore"):
                scaled = stored.astype(self.precision) * self.precision(self.scale) + self.precision(self.offset)
            values = scaled.astype(np.float64, copy=False)
        if gaps is not None:
            values[gaps] = np.nan
        return values

    def stored(self, numbers: Array) -> Array:
        """Returns the numbers as their file holds them."""
        if self.is_applied:
            numbers = self._unscaled(numbers) if self.integers is None else np.rint(self._unscaled(numbers))
        if self.integers is not None and numbers.dtype.kind in "iu" and numbers.itemsize == self.integers.itemsize:
            return numbers.astype(self.integers, copy=False)
        if self.integers == np.uint8 and numbers.dtype.kind == "f":
            return np.where((numbers < 0) & (numbers >= -128), numbers + 256, numbers)
        return numbers

    def is_fill(self, stored: Array) -> Bools:
        found = np.zeros(stored.shape, bool)
        for fill in map(np.float64, self.fills):
            if stored.dtype.kind != "f" or self.integers is not None or np.isinf(fill):
                found |= stored == fill
            else:
                # The fill value or the data may have passed through single precision, and the largest float is often
                # written with only six digits.
                slack = abs(fill) * (1e-5 if 1e30 < abs(fill) < 1e39 else _SINGLE_EPSILON if abs(fill) < 1e39 else 0)
                found |= (stored >= fill - slack) & (stored <= fill + slack)
        return found

    def is_invalid(self, stored: Array) -> Bools:
        if self.valid == (-np.inf, np.inf):
            return np.zeros(stored.shape, bool)
        low, high = map(np.float64, self.valid)
        slack = _SINGLE_EPSILON if self.integers is None else 1e-12
        return (stored < low - slack * abs(low)) | (stored > high + slack * abs(high))

    def _unscaled(self, numbers: Array) -> Floats:
        return (numbers.astype(np.float64) - self.offset) / self.scale


def coordinates_in(variable: Variable) -> Floats:
    """Returns a coordinate's values. Its valid range is ignored, as it is often stale once longitudes are shifted."""
    return _without_range(variable)(np.asarray(variable.read((slice(None),) * len(variable.sizes))))


def packing_of(variable: Variable, sample: Callable[[], Array]) -> Packing:
    """Returns how a variable's values are stored.

    `sample` reads some rows. It is called only if the attributes leave the units of the valid range in doubt.
    """
    packing, limits = _without_range(variable), _limits(variable.attrs)
    if not limits or _is_from_gdal(variable):
        return packing
    valid = _stored_range(packing, limits)
    if packing.integers is not None and (packing.scale, packing.offset) != (1, 0):
        valid = _packed_range(packing, limits, sample)
    packing = replace(packing, valid=valid)
    is_computed = not variable.is_in_file and "dtype" not in variable.encoding and variable.dtype.kind == "f"
    return _with_checked_range(packing, variable, limits) if is_computed else packing


def _without_range(variable: Variable) -> Packing:
    attrs, encoding, keys = variable.attrs, variable.encoding, ("scale_factor", "add_offset")
    is_applied = any(key in encoding for key in keys)
    if variable.dtype.kind != "f" and any(key in attrs for key in keys):
        is_applied = False
    factors = {key: _factor(source, key) for source in [encoding if is_applied else attrs] for key in keys}
    scale, offset = factors.values()
    if scale == 0:
        raise InputError("its scale_factor is 0, which would make every value the same. Correct the attribute.")

    stored_type = np.dtype(encoding.get("dtype", variable.dtype)) if variable.dtype.kind == "f" else variable.dtype
    integers = _integer_type(stored_type, {**encoding, **attrs})
    stated = [numbers_of(attrs.get(key)) for key in ("_FillValue", "missing_value", "nodata", "nodatavals")]
    # xarray looks for exact matches, so it misses a missing_value of another precision or sign than the data's.
    if (missing := numbers_of(encoding.get("missing_value"))).dtype != (stored_type if integers is None else integers):
        stated.append(missing)
    fills = [_with_intended_sign(fill, integers) for numbers in stated for fill in numbers if not np.isnan(fill)]
    has_fill = attrs.get("_FillValue") is not None or encoding.get("_FillValue") is not None
    if stored_type.kind == "f" and not _is_from_gdal(variable):
        fills.append(_FLOAT_FILL)
    elif (code := stored_type.str[1:]) in _INTEGER_FILLS and not has_fill and not _is_from_gdal(variable):
        fills += [_INTEGER_FILLS[code]] if integers is not None and integers.kind == stored_type.kind else []

    # CF gives unpacked values the type of the scale and offset, provided that it can hold the stored numbers.
    types = [factor.dtype for factor in factors.values() if factor is not None]
    is_single = all(each == np.float32 for each in types) and np.can_cast(stored_type, np.float32)
    return Packing(
        scale=1.0 if scale is None else float(scale),
        offset=0.0 if offset is None else float(offset),
        fills=tuple(fills),
        integers=integers,
        precision=np.float32 if is_single else np.float64,
        is_applied=is_applied,
    )


def _is_from_gdal(variable: Variable) -> bool:
    """Returns whether rioxarray read a variable. GDAL has then settled which cells are gaps, whatever CF's tags say."""
    return "rasterio_dtype" in variable.encoding


def _factor(attrs: Attributes, key: str) -> np.number | None:
    if attrs.get(key) is None:
        return None
    if len(found := numbers_of(attrs[key])) != 1 or not np.isfinite(found[0]):
        raise InputError(f"its {key} is {attrs[key]!r}, which is not one number. Correct the attribute.")
    return found[0]


def _integer_type(stored_type: np.dtype[np.generic], attrs: Attributes) -> np.dtype[np.integer] | None:
    """Returns the integer type that stored numbers are meant as, or `None` if they are not integers.

    Classic NetCDF has only signed integers. `_Unsigned`, or for bytes a range past 127, marks unsigned ones.
    """
    if stored_type.kind not in "iu":
        return None
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    if kind is None and stored_type == np.int8 and len(limits := _limits(attrs)) == 2:
        low, high = limits.values()
        kind = "u" if high.dtype.kind in "iu" and low >= 0 and 127 < int(high) <= 255 else None
    return np.dtype(f"{kind or stored_type.kind}{stored_type.itemsize}")


def _with_intended_sign(number: np.number, integers: np.dtype[np.integer] | None) -> float:
    """Returns an attribute as a number of the data's integer type. For unsigned bytes, a stored -1 means 255."""
    if integers is None:
        return float(number)
    span, value = 2.0 ** (8 * integers.itemsize), float(number)
    if integers.kind == "u" and number.dtype.kind == "i" and -span / 2 <= value < 0:
        return value + span
    if integers.kind == "i" and number.dtype == f"u{integers.itemsize}" and value >= span / 2:
        return value - span
    return value


def _limits(attrs: Attributes) -> dict[str, np.number]:
    """Returns the ends of the valid range that are given, as `"min"` and `"max"`."""
    if len(both := numbers_of(attrs.get("valid_range"))) == 2:
        return {"min": both[0], "max": both[1]}
    return {end: found[0] for end in ("min", "max") if len(found := numbers_of(attrs.get(f"valid_{end}"))) == 1}


def _stored_range(packing: Packing, limits: dict[str, np.number]) -> tuple[float, float]:
    ends = {end: _with_intended_sign(limit, packing.integers) for end, limit in limits.items()}
    if ends.get("min", -np.inf) > ends.get("max", np.inf):
        ends = {end: float(limit) for end, limit in limits.items()}
    low, high = sorted((ends.get("min", -np.inf), ends.get("max", np.inf)))
    return low, high


def _packed_range(packing: Packing, limits: dict[str, np.number], sample: Callable[[], Array]) -> tuple[float, float]:
    """Returns the valid range of packed integers, in stored units.

    CF asks for a range in stored units and of the stored type, but many files give it in unpacked units. A range of
    whole numbers in another type could be either. The reading that its type suggests is used, unless that rejects most
    of the data and the other reading does not.
    """
    assert packing.integers is not None
    as_stored, extent = _stored_range(packing, limits), np.iinfo(packing.integers)
    ends = np.array([limits.get("min", -np.inf), limits.get("max", np.inf)], float)
    low, high = np.sort((ends - packing.offset) / packing.scale)
    as_unpacked = float(np.rint(low)), float(np.rint(high))
    if all(limit.dtype.kind in "iu" and limit.itemsize == packing.integers.itemsize for limit in limits.values()):
        return as_stored

    def can_be_stored(valid: tuple[float, float]) -> bool:
        return all(np.isinf(end) or (end % 1 == 0 and extent.min <= end <= extent.max) for end in valid)

    is_float = any(limit.dtype.kind == "f" for limit in limits.values())
    if is_float and not can_be_stored(as_stored):
        return as_unpacked
    likely, other = (as_unpacked, as_stored) if is_float and can_be_stored(as_unpacked) else (as_stored, as_unpacked)
    distinct = np.unique(packing.stored(sample()))
    distinct = distinct[np.isfinite(distinct) & ~packing.is_fill(distinct)]
    kept, kept_otherwise = (np.sum((distinct >= low) & (distinct <= high)) for low, high in (likely, other))
    return other if kept < len(distinct) / 2 < kept_otherwise else likely


def _with_checked_range(packing: Packing, variable: Variable, limits: dict[str, np.number]) -> Packing:
    """Returns the packing without its valid range if that rejects every value, and warns if the range looks wrong.

    Arithmetic in xarray keeps a valid range but forgets the packing, so the range may be in other units.
    """
    stored = packing.stored(variable.read((slice(None),) * len(variable.sizes)))
    stored = stored[~np.isnan(stored) & ~packing.is_fill(stored)]
    if not len(outside := stored[packing.is_invalid(stored)]):
        return packing
    was_packed = all(limit.dtype.kind in "iu" and limit.itemsize < 8 for limit in limits.values())
    valid = f"the valid range of '{variable.name}', {packing.valid[0]:g} to {packing.valid[1]:g}"
    remedy = "remove valid_range, valid_min and valid_max from the array's attrs."
    if len(outside) == len(stored):
        if not was_packed:
            warn(f"{valid}, holds none of its values and is not applied. If their unit was changed, {remedy}")
        return replace(packing, valid=(-np.inf, np.inf))
    if len(np.unique(outside)) > _MOST_FLAGS or (was_packed and (outside != np.rint(outside)).any()):
        warn(f"{valid}, makes gaps of {counted(len(outside), 'cell')}. If the range is in other units, {remedy}")
    return packing
