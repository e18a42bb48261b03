"""The manual's examples run, in the demo's folder."""

import re
from pathlib import Path

import pytest
from isdm_core.cli.demo import write_project
from isdm_core.cli.run import fit_file

ROOT = Path(__file__).parents[1]
EXAMPLES = [
    pytest.param(language, code, id=f"{page.name}-{number}")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for number, (language, code) in enumerate(re.findall(r"```(python|toml)\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_converges(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_project(tmp_path)
    if language == "toml":
        Path("example.toml").write_text(code)
        assert fit_file(Path("example.toml"), tmp_path / "out")
    else:
        names = {}
        exec(code, names)
        assert names["fit"].converged
