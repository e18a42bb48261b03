"""Where a batch's finished fits are kept: a folder for each, or memory."""

import json
import re
from pathlib import Path

from ..api.fit import Fit
from ..api.loading import load, unpickled_fit
from ..digests import digest
from ..io.output import replacing
from ..modelfiles.folders import OUTPUTS, TIME_OUTPUTS, outputs_in, staging
from ..saving.archive import VERSION, version_of
from .job import Outcome, Record

_RECORD = "done.json"
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.(csv|json)", re.IGNORECASE)


class InMemory:
    def __init__(self) -> None:
        self._fits: dict[str, bytes] = {}

    def finished(self, name: str) -> Record | None:
        return None

    def earlier_fit(self, name: str) -> bytes | None:
        return None

    def keep(self, outcome: Outcome) -> None:
        self._fits[outcome.name] = outcome.files["fit.isdm"]

    def fit(self, name: str) -> Fit:
        return unpickled_fit(self._fits[name])


class InFolder:
    def __init__(self, out: Path) -> None:
        self.out = out

    def folder(self, name: str) -> Path:
        """Return a fit's folder. A name that is unsafe as a file name is cleaned, and gets a digest as its suffix."""
        plain = re.sub(r"[^\w .,'()+-]|^[. ]+|[. ]+$", "_", name)[:60]
        is_kept = plain == name and name and not _RESERVED.fullmatch(name)
        return self.out / (name if is_kept else f"{plain.replace('.', '_')}-{digest(name)[:8]}")

    def finished(self, name: str) -> Record | None:
        """Return the record of any saved results. Those that no batch wrote get a fingerprint that matches none."""
        folder = self.folder(name)
        if not any((folder / file).exists() for file in OUTPUTS):
            return None
        try:
            record = json.loads((folder / _RECORD).read_text("utf-8"))
            is_whole = (
                all((folder / file).exists() for file in record["files"])
                and digest((folder / "fit.isdm").read_bytes()) == record["files"]["fit.isdm"]
            )
            return record | {"is_whole": is_whole}
        except (OSError, ValueError, KeyError, TypeError):
            return {"fingerprint": "", "is_whole": False}

    def earlier_fit(self, name: str) -> bytes | None:
        """Return a finished fit's file, if it is in an earlier version of the format."""
        path = self.folder(name) / "fit.isdm"
        return None if version_of(path) == VERSION else path.read_bytes()

    def keep(self, outcome: Outcome) -> None:
        """Save a fit's record and then its files. Until the files match the record, it does not count as finished."""
        folder = self.folder(outcome.name)
        names = outputs_in(folder, has_time=not TIME_OUTPUTS.keys().isdisjoint(outcome.files))
        with staging(folder, names) as partial:
            for file, data in outcome.files.items():
                (partial / file).write_bytes(data)
            with replacing(folder / _RECORD) as record:
                record.write_text(json.dumps(outcome.record), "utf-8")

    def fit(self, name: str) -> Fit:
        return load(self.folder(name) / "fit.isdm")
