"""The shape of the project: tests that mirror the source, and links that resolve."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PACKAGES = SETTINGS["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: These test the whole, or the firmware on another interpreter.
NOT_MIRRORS = ("integration", "release", "device/portable", "home_assistant")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    found = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [link for link in found if "://" not in link]


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_folder_of_tests_mirrors_one_of_the_source():
    folders = {test.parent.relative_to(ROOT / "tests") for test in ROOT.glob("tests/**/test_*.py")}
    mirrors = [folder for folder in folders if not folder.as_posix().startswith(NOT_MIRRORS)]
    assert [folder for folder in mirrors if not (ROOT / folder).is_dir()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_lead_somewhere(page):
    broken = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    folders = "|".join([*PACKAGES, "tests", "benchmarks", "examples"])
    paths = re.findall(rf"`((?:{folders})/[\w/@-]*(?:/|\.py|\.toml))`", prose(page))
    assert broken + [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in listed] == []
