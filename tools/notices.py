"""Writes THIRD-PARTY-NOTICES: the licences of the Rust crates that go into the extension."""

import json
import re
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
HEAD = """\
The compiled part of isdm-core holds the Rust standard library (MIT or Apache-2.0, by the Rust Project
Developers) and these crates. Where a crate offers a choice of licences, it is used under the MIT licence.
Python packages that isdm-core depends on are installed separately, under their own licences.
"""


def crates(*options: str) -> list[dict[str, Any]]:
    """Those that are linked on some platform: not tests' or build scripts' dependencies, or macros."""
    command = ["cargo", "metadata", "--locked", "--features", "python", "--format-version", "1", *options]
    metadata = json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)
    packages = {package["id"]: package for package in metadata["packages"]}
    needs = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    found, waiting = {}, [metadata["resolve"]["root"]]
    while waiting:
        for need in needs[waiting.pop()]:
            package = packages[need["pkg"]]
            is_macro = any("proc-macro" in target["kind"] for target in package["targets"])
            if need["pkg"] not in found and not is_macro and any(kind["kind"] is None for kind in need["dep_kinds"]):
                found[need["pkg"]] = package
                waiting.append(need["pkg"])
    return sorted(found.values(), key=lambda package: (package["name"], package["version"]))


def licence_texts(package: dict[str, Any]) -> list[str]:
    folder = Path(package["manifest_path"]).parent
    files = sorted(
        path for path in folder.iterdir() if re.match("(?i)licen[cs]e|copying|notice", path.name) and path.is_file()
    )
    if any("MIT" in path.name.upper() for path in files) and " AND " not in package["license"]:
        files = [path for path in files if not re.search("(?i)apache|zlib", path.name)]
    authors = ", ".join(re.sub(r"\s*<.*>", "", author) for author in package["authors"]) or "its contributors"
    missing = f"By {authors}, under {package['license']}. The crate ships no text of it; the MIT terms are as above."
    return [path.read_text("utf-8").strip() for path in files] or [missing]


def main() -> None:
    users: dict[str, list[str]] = {}
    for package in crates():
        for text in licence_texts(package):
            users.setdefault(text, []).append(f"{package['name']} {package['version']} ({package['license']})")
    parts = ["\n".join(["=" * 100, *names, "-" * 100, text]) for text, names in users.items()]
    (ROOT / "THIRD-PARTY-NOTICES").write_text("\n\n".join([HEAD, *parts]) + "\n", "utf-8")


if __name__ == "__main__":
    main()
