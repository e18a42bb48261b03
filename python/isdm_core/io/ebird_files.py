"""The files of an eBird download, and what their names say."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError, quoted
from .downloads import Download
from .ebird_terms import APPROVED, COMMON, COMPLETE, COUNT, EVENT, SCIENTIFIC
from .names import folded

PLACE = (EVENT, "LONGITUDE", "LATITUDE")


@dataclass(frozen=True)
class Request:
    """What a download was asked for, as told by a name such as `ebd_US-NY_woothr_202001_202412_smp_relJun-2026.txt`."""

    release: str
    region: str | None
    months: tuple[str, str] | None
    """The first and the last month, written as in `202001`."""
    is_renamed: bool
    """Whether words were added to the name, as they are to a filtered copy."""

    @classmethod
    def of(cls, file: Download) -> "Request | None":
        if not (name := re.fullmatch(r"ebd(_.*)?_rel([A-Z][a-z]{2}-\d{4})(.*)", file.name)):
            return None
        region = re.match(r"_([A-Z]{2}(?:-[A-Z0-9]+){0,2})(?:_|$)", name[1] or "")
        months = re.search(r"_(\d{6})_(\d{6})(?:_|$)", name[1] or "")
        is_renamed = not re.fullmatch(r"(_sampling)?\.txt(\.gz)?", name[3])
        return cls(name[2], region[1] if region else None, (months[1], months[2]) if months else None, is_renamed)


def record_files(path: Path) -> list[Download]:
    """Returns the main file of records, then any of sensitive species, then any of unvetted records."""
    files = Download.all_of(path, "a file of eBird records", (*PLACE, COMMON, SCIENTIFIC, COUNT))
    unvetted = [file for file in files if re.search(r"unvetted(\.\w+)*$", file.name.lower())]
    vetted = [file for file in files if all(file is not each for each in unvetted)]
    if not vetted and all(file.has(APPROVED) and Request.of(file) is None for file in files):
        # eBird did not give this name, so the APPROVED column decides which records count.
        vetted, unvetted = files, []
    if not vetted:
        raise InputError(
            f"'{files[0].name}' holds only records that eBird's reviewers have not approved. Give the file of the "
            "same name without '_unvetted'."
        )
    sensitive = [file for file in vetted if "sensitive" in file.name.lower()]
    main = [file for file in vetted if "sensitive" not in file.name.lower()] or sensitive
    chosen = _only(main, "records")
    unapproved = [replace(file, defaults={folded(APPROVED): "0"}) for file in unvetted]
    return [chosen, *(file for file in sensitive if file is not chosen), *unapproved]


def checklist_file(path: Path) -> Download:
    return _only(Download.all_of(path, "a file of eBird checklists", (*PLACE, COMPLETE), [COUNT]), "checklists")


def _only(files: list[Download], contents: str) -> Download:
    if len(files) > 1:
        raise InputError(
            f"'{files[0].path}' holds several files of eBird {contents} ({quoted(file.member for file in files)}). "
            "Unzip it, and give the one to read."
        )
    return files[0]
