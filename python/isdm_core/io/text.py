"""Reads text in whatever encoding it was saved in."""

import codecs
import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import InputError, warn

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMON_WORDS = {
    "cp1251": rb"(?<![\x41-\xff])[\xc0-\xff\xa8][\xe0-\xff\xb8]*(?![\x41-\xff])",
    "cp949": rb"(?:[\xa1-\xa3\xb0-\xc8][\xa1-\xfe])+",
    "gbk": rb"(?:[\xa1-\xa3\xa8\xb0-\xd7][\xa1-\xfe])+",
    "cp932": rb"(?:[\x81-\x98][\x40-\xfc])+",
    "cp950": rb"(?:[\xa1-\xc6][\x40-\xfe])+",
}
"""These match the bytes of ordinary words in the Russian, Korean, Chinese and Japanese code pages. The first wins a
tie."""
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
"""Matches what `surrogateescape` makes of a byte that is not UTF-8."""
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def decoded(path: str | os.PathLike[str]) -> str:
    """Returns a file's text, with no byte-order mark and with `\\n` for line ends.

    It warns if it guesses the encoding.
    """
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}.") from error
    return as_utf8(data, Path(path).name).decode()


def as_utf8(data: bytes, name: str, encoding: str | None = None, remedy: str = "save it as UTF-8") -> bytes:
    """Returns `data` as UTF-8, with no byte-order mark and with `\\n` for line ends."""
    encoding = encoding or _evident_encoding(data)
    if encoding is not None:
        data = _decoded_strictly(data, name, encoding, remedy).encode()
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _decoded_by_guess(data, name, remedy).encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _evident_encoding(data: bytes) -> str | None:
    """Returns the encoding that a byte-order mark declares, or UTF-16 if every other byte is zero, or else `None`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return encoding
    return None


def _decoded_strictly(data: bytes, name: str, encoding: str, remedy: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"encoding={encoding!r} is not known. Give a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} of '{name}' is not valid {encoding} ({data[error.start : error.end]!r}). "
            f"If the file is whole, {remedy}."
        ) from None


def _decoded_by_guess(data: bytes, name: str, remedy: str) -> str:
    """Decodes text that is not UTF-8 by its likeliest code page, and warns.

    Code pages agree on digits and separators, so a wrong guess can garble a label but not a number.
    """
    escaped = data.decode(errors="surrogateescape")
    encoding, text = "cp1252", escaped.translate(_WESTERN)
    # Western languages set accents singly among plain letters. Other scripts fill whole words.
    mostly_utf8 = len(_UNDECODED_BYTE.findall(escaped)) <= len(re.findall("[\x80-\ud7ff]", escaped))
    if not mostly_utf8 and re.search(rb"[\x80-\xff]{3}", data):
        for candidate in _likely_code_pages(data):
            with suppress(UnicodeDecodeError):
                encoding, text = candidate, data.decode(candidate)
                break
    line = next(number for number, each in enumerate(re.split("\r\n|\r|\n", escaped)) if _UNDECODED_BYTE.search(each))
    example = re.search(r"[^\t,;\"]*[^\x00-\x7f][^\t,;\"]*", re.split("\r\n|\r|\n", text)[line])
    warn(
        f"'{name}' is not UTF-8, so its encoding was taken to be {encoding}, which gives "
        f"{example[0].strip()[:40] if example else ''!r} in line {line + 1}. If that is garbled, {remedy}."
    )
    return text


def _likely_code_pages(data: bytes) -> list[str]:
    """Returns the code pages whose ordinary words account for most of the non-ASCII bytes, the likeliest first."""
    sample = b" ".join(re.findall(rb"[\x40-\x7f]?[\x80-\xff][\x40-\xff]*", data)[:2000])

    def beyond_ascii(part: bytes) -> int:
        return sum(byte > 127 for byte in part)

    left = {name: beyond_ascii(re.sub(words, b"", sample)) for name, words in _COMMON_WORDS.items()}
    return sorted((name for name in left if left[name] < 0.3 * beyond_ascii(sample)), key=left.__getitem__)
