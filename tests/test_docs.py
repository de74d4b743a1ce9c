"""The examples in the manual run, and nothing is missing from it. `make docs` checks its links."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import dsstools

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
PAGES = sorted(DOCS.rglob("*.md"))
LESSONS = [DOCS / "tutorial.md", *sorted(DOCS.glob("recipes/*.md"))]
WITH_COMMANDS = [README, *LESSONS]
MASTER = "feeders/ieee13/Master.dss"


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    languages = "python|sh" if page in WITH_COMMANDS else "python"
    return re.findall(rf"^```({languages})\n(.*?)^```", text(page), re.M | re.S)


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Run a page's Python and its dsstools commands in order, as a reader would."""
    shutil.copytree(ROOT / "feeders/ieee13", tmp_path / "feeders/ieee13")
    monkeypatch.chdir(tmp_path)

    def run(page, master=MASTER):
        names, ran = {}, 0
        for language, block in examples(page):
            block = block.replace(MASTER, master)
            if language == "python":
                exec(compile(block, page.name, "exec"), names)
                ran += 1
                continue
            for line in re.findall(r"^dsstools (.*)", block, re.M):
                done = cli(*shlex.split(line, comments=True))
                assert done.status == 0, (line, done.err)
                ran += 1
        assert ran

    return run


@pytest.mark.parametrize("page", [p for p in (README, *PAGES) if examples(p)], ids=name)
def test_examples_run(page, follow):
    follow(page)


@pytest.mark.published
@pytest.mark.parametrize("page", LESSONS, ids=name)
def test_lessons_work_on_a_feeder_with_no_ground(page, follow, published, tmp_path):
    assert MASTER in text(page)
    shutil.copytree(published / "IEEETestCases/37Bus", tmp_path / "mine/37Bus")
    shutil.copy(published / "IEEETestCases/IEEELineCodes.DSS", tmp_path / "mine")
    follow(page, "mine/37Bus/ieee37.dss")


@pytest.mark.parametrize("page", [README, *PAGES], ids=name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", text(page))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_links_to_headings_that_exist():
    """It is no part of the site, so `make docs` does not check it."""
    links = re.findall(r"\]\((docs/[^)#]+)#([^)]+)", text(README))
    assert links
    for page, anchor in links:
        headings = re.findall(r"^#+ (.*)", text(ROOT / page).lower(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_topic():
    assert [page.name for page in DOCS.glob("*.md") if name(page) not in text(README)] == []


def test_the_site_lists_every_page():
    parts = tomllib.loads(text(ROOT / "zensical.toml"))["project"]["nav"]
    listed = [DOCS / page for part in parts for pages in part.values() for page in pages]
    assert sorted(listed) == PAGES


def test_every_public_name_is_documented():
    manual = text(DOCS / "commands.md")
    assert [name for name in dsstools.__all__ if f"`{name}`" not in manual] == []
    assert all(getattr(dsstools, name).__doc__ for name in dsstools.__all__)
    listed = re.findall(r"^::: dsstools\.(\w+)", "".join(map(text, DOCS.glob("api/*.md"))), re.M)
    assert {*listed, "__version__"} == set(dsstools.__all__)
