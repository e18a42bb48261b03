"""Finds which files of a Darwin Core Archive hold what, from its `meta.xml` (Darwin Core text guide, section 2)."""

import codecs
import posixpath
import re
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

from ..errors import InputError, quoted, warn
from .darwin_terms import NAMES, QUANTITIES
from .downloads import Dialect, Download, members_at, opened
from .names import folded

PLACE = ("decimalLongitude", "decimalLatitude")
CORE_ID = "(core id)"
"""The name given to the column that links an extension's rows to the core's."""
_OF_ORGANISMS = (
    *NAMES,
    *QUANTITIES,
    "vernacularName",
    "taxonID",
    "occurrenceID",
    "gbifID",
    "occurrenceStatus",
    "basisOfRecord",
)
"""A table of sampling events has none of these columns."""
_OCCURRENCE = ("occurrence", "simpledarwinrecord")
_KIND = "a GBIF download of occurrences"


@dataclass(frozen=True)
class Part:
    """One file of an archive's core or of an extension."""

    file: Download
    link: str | None = None
    """The column with the core's identifier."""


@dataclass(frozen=True)
class Archive:
    occurrences: list[Part]
    core: list[Part]
    """The events or taxa that the occurrences extend. It is empty if the occurrences are the core."""

    @property
    def files(self) -> list[Download]:
        return [part.file for part in (*self.occurrences, *self.core)]


def archive_at(path: Path) -> Archive:
    """Returns the archive whose zip, or one of whose files, is `path`. With no `meta.xml`, the headers describe it."""
    if (members := members_at(path)) is not None:
        metafiles = [member for member in members if posixpath.basename(member).lower() == "meta.xml"]
        if len(metafiles) > 1:
            raise InputError(f"'{path}' holds several archives ({quoted(metafiles)}). Unzip it, and give one of them.")
        return (
            _Metafile(path, metafiles[0], members).archive() if metafiles else _archive_without_metafile(path, members)
        )
    if path.name.lower() == "meta.xml":
        return _Metafile(path, None, []).archive()
    if (beside := path.with_name("meta.xml")).is_file() and (metafile := _Metafile(beside, None, [])).describes(path):
        return metafile.archive(path.name)
    return _archive_without_metafile(path, None)


def _archive_without_metafile(path: Path, members: list[str] | None) -> Archive:
    """Returns an archive of the one table of occurrences, with the `event.txt` beside it if there is one."""
    named = {stem: _files_called(stem, path, members) for stem in ("occurrence", "event")}
    is_given = members is not None or (path, None) in named["occurrence"] + named["event"]
    if is_given and len(named["occurrence"]) == len(named["event"]) == 1:
        occurrences, events = (Download.headed(*named[stem][0]) for stem in named)
        link = next((name for name in ("eventID", "id") if occurrences.has(name) and events.has(name)), None)
        if link is not None:
            return Archive([Part(occurrences, link)], [Part(events, link)])
    files = Download.all_of(path, _KIND, PLACE)
    files = [file for file in files if not _is_of_events(file)]
    if not files:
        raise InputError(
            f"'{path}' lists sampling events, and not what was found at them. Give the whole archive, with its "
            "occurrence.txt and meta.xml."
        )
    # GBIF repeats the records, as they were published, in verbatim.txt.
    files = [file for file in files if file.name != "verbatim.txt"] or files
    files = [file for file in files if file.name == "occurrence.txt"] or files
    if len(files) > 1:
        raise InputError(
            f"'{path}' holds several tables of occurrences ({quoted(file.member for file in files)}), and no meta.xml "
            "to say which counts. Unzip it, and give the one to read."
        )
    return Archive([Part(files[0])], [])


def _is_of_events(file: Download) -> bool:
    return (file.has("eventID") or file.name.lower().startswith("event.")) and not any(map(file.has, _OF_ORGANISMS))


def _files_called(stem: str, path: Path, members: list[str] | None) -> list[tuple[Path, str | None]]:
    names = (f"{stem}.txt", f"{stem}.csv", f"{stem}.tsv")
    if members is None:
        return [(path.with_name(name), None) for name in names if path.with_name(name).is_file()]
    return [(path, member) for member in members if posixpath.basename(member).lower() in names]


def _without_namespace(name: str) -> str:
    """Returns a term or a tag without its namespace."""
    return re.split("[/#}:]", name.strip().rstrip("/"))[-1]


def _children(element: ElementTree.Element, *tags: str) -> list[ElementTree.Element]:
    return [each for each in element.iter() if _without_namespace(each.tag).lower() in tags]


def _locations(table: ElementTree.Element) -> list[str]:
    return [posixpath.normpath((each.text or "").strip().replace("\\", "/")) for each in _children(table, "location")]


def _is_of_occurrences(table: ElementTree.Element) -> bool:
    return _without_namespace(table.get("rowType", "")).lower() in _OCCURRENCE


class _Metafile:
    """A `meta.xml`, either at `path` or as the `member` of the zip there."""

    def __init__(self, path: Path, member: str | None, members: list[str]) -> None:
        self._path, self._member, self._members = path, member, members
        self._name = f"'{path}'" if member is None else f"the meta.xml of '{path}'"
        with opened(path, member) as file:
            try:
                self._tables = _children(ElementTree.fromstring(file.read().lstrip()), "core", "extension")
            except (ElementTree.ParseError, ValueError, LookupError) as error:
                raise InputError(f"{self._name} is not valid XML ({error}). Download the archive again.") from error

    def describes(self, path: Path) -> bool:
        """Returns whether `meta.xml` lists a file, and the file still has the separator, quotes and columns listed."""
        for table in (table for table in self._tables if path.name in _locations(table)):
            dialect = self._dialect(table)
            first = self._first_row(Download(path, None, (), dialect=dialect))
            is_requoted = dialect.header_lines > 0 and all(cell.startswith('"') for cell in first)
            return len(first) > max(self._terms(table), default=0) and not is_requoted
        return False

    def archive(self, given: str | None = None) -> Archive:
        """Returns the archive described. The file `given` by the user decides between several tables of occurrences."""
        cores = [table for table in self._tables if _without_namespace(table.tag).lower() == "core"]
        if len(cores) != 1:
            raise InputError(f"{self._name} has {len(cores)} core tables, not one. Download the archive again.")
        core, tables = cores[0], list(filter(_is_of_occurrences, self._tables))
        if not tables:
            raise InputError(
                f"{self._name} lists no table of occurrences: its core holds rows of the type "
                f"{_without_namespace(core.get('rowType', 'unknown'))}. Download the data set's occurrences."
            )
        if _is_of_occurrences(core):
            return Archive(self._parts(next((each for each in tables if given in _locations(each)), core)), [])
        archive = Archive([part for table in tables for part in self._parts(table)], self._parts(core))
        if any(part.link is None for part in (*archive.occurrences, *archive.core)):
            raise InputError(
                f"{self._name} has no <id> or <coreid> to link the occurrences to the core. Add them, or download the "
                "archive again."
            )
        return archive

    def _parts(self, table: ElementTree.Element) -> list[Part]:
        if not (locations := _locations(table)):
            raise InputError(f"{self._name} lists a table with no location. Download the archive again.")
        return [
            self._part(table, Download(*self._located(each), (), dialect=self._dialect(table))) for each in locations
        ]

    def _part(self, table: ElementTree.Element, file: Download) -> Part:
        terms, first = self._terms(table), self._first_row(file)
        links = [
            self._whole_number(each, "index") for each in _children(table, "id", "coreid") if "index" in each.attrib
        ]
        needed = 1 + max([*terms, *links], default=0)
        if first and len(first) < needed:
            raise InputError(
                f"{self._name} gives '{file.name}' {needed} columns, but its first line has {len(first)}. Correct "
                "meta.xml, or download the archive again."
            )
        written = [name.strip() for name in first] if file.dialect.header_lines else []
        mapped = set(map(folded, terms.values()))
        headed = {place: name for place, name in enumerate(written) if name}
        if moved := [n for i, n in headed.items() if folded(n) in mapped and folded(terms.get(i, n)) != folded(n)]:
            warn(
                f"the header of '{file.name}' has {quoted(moved, 3)} in other columns than {self._name} says. The "
                "latter is followed. If the file was edited, move it away from meta.xml."
            )
        # A column that meta.xml leaves out keeps its header's name, so that `columns` can ask for it.
        names = {place: name for place, name in headed.items() if folded(name) not in mapped} | terms
        names |= {place: names.get(place, CORE_ID) for place in links}
        header = tuple(names.get(place, f"(column {place})") for place in range(max(len(first), needed)))
        if len(first) > needed and not first[-1]:
            header = (*header[:-1], "")
        fields = [each for each in _children(table, "field") if each.get("default")]
        defaults = {folded(_without_namespace(each.get("term", ""))): each.attrib["default"] for each in fields}
        return Part(replace(file, header=header, defaults=defaults), header[links[0]] if links else None)

    @staticmethod
    def _first_row(file: Download) -> list[str]:
        """Returns the last of the header lines, or the first line of data if that is wider or there is no header."""
        skipped = file.dialect.header_lines
        rows = list(islice(file.rows(), max(skipped - 1, 0), skipped + 1))
        if skipped and len(rows) == 2 and len(rows[0]) < len(rows[1]) and any(rows[1][len(rows[0]) :]):
            return [""] * len(rows[1])
        return rows[0] if rows else []

    def _terms(self, table: ElementTree.Element) -> dict[int, str]:
        fields = [each for each in _children(table, "field") if each.get("index", "").strip()]
        return {self._whole_number(each, "index"): _without_namespace(each.get("term", "")) for each in fields}

    def _located(self, location: str) -> tuple[Path, str | None]:
        """Returns the path and zip member of a file in the archive. A web address, though standard, is refused."""
        if self._member is None:
            path = self._path.parent / location
            if not location.startswith(("/", "..")) and ":" not in location and path.is_file():
                return path, None
        elif (member := posixpath.join(posixpath.dirname(self._member), location)) in self._members:
            return self._path, member
        raise InputError(
            f"{self._name} lists '{location}', which is not in the archive. Put that file beside meta.xml."
        )

    def _dialect(self, table: ElementTree.Element) -> Dialect:
        def character(attribute: str, default: str) -> str:
            return table.get(attribute, default).replace("\\t", "\t").replace("\\n", "\n").replace("\\r", "\r")

        # XML reads a tab or a line end that is written as such in an attribute as a space.
        dialect = Dialect(
            separator=character("fieldsTerminatedBy", ",").replace(" ", "\t"),
            quote=character("fieldsEnclosedBy", '"'),
            encoding=table.get("encoding") or "utf-8",
            header_lines=self._whole_number(table, "ignoreHeaderLines"),
            line_end=character("linesTerminatedBy", "\n").replace(" ", "\n") or "\n",
        )
        try:
            "".encode(codecs.lookup(dialect.encoding).name)
        except LookupError:
            raise InputError(f"{self._name} has the unknown encoding '{dialect.encoding}'. Correct it.") from None
        is_simple = len(dialect.separator) == 1 or (dialect.separator and not dialect.quote)
        if not is_simple or len(dialect.quote) > 1 or dialect.line_end.strip("\r\n"):
            raise InputError(
                f"{self._name} has cells that end in {dialect.separator!r}, quotes {dialect.quote!r} and lines that "
                f"end in {dialect.line_end!r}, which cannot be read. Save the table as CSV, and give that file."
            )
        return dialect

    def _whole_number(self, element: ElementTree.Element, attribute: str) -> int:
        value = element.get(attribute, "").strip().replace("true", "1").replace("false", "0") or "0"
        if not re.fullmatch("[0-9]{1,6}", value):
            raise InputError(f"{self._name} has {attribute}='{value}', which is not a whole number. Correct it.")
        return int(value)
