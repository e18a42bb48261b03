"""The manual's examples run, in the demo's folder."""

import re
from pathlib import Path

import pytest
from isdm_core.cli.demo import write_project
from isdm_core.cli.run import fit_file

ROOT = Path(__file__).parents[1]


def examples(page):
    """A block marked `continued` goes on from the one before."""
    found = []
    for language, continued, code in re.findall(
        r"```(python|toml)( continued)?\n(.*?)```", page.read_text("utf-8"), re.S
    ):
        found.append((language, found.pop()[1] + code if continued else code))
    return [pytest.param(*example, id=f"{page.name}-{number}") for number, example in enumerate(found)]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [example for page in PAGES for example in examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.is_file()
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


@pytest.mark.filterwarnings("ignore:The data (cannot tell field.sigma from 0|say little about field.sigma)")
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
