"""The manual, the help and the docstrings describe all that the code offers."""

import importlib
import inspect
import re
import subprocess

import click
import pytest
import yaml

import arc2lake
from arc2lake import codes
from arc2lake.cli.main import main
from arc2lake.cli.oxford import keplerjc, keplersc
from tests.helpers import ROOT
from tests.manual import tables
from tests.servers import program

PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").rglob("*.md") if "_build" not in page.parts)]
COMMANDS = [*main.commands.values(), keplerjc, keplersc]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def sections_of(docstring):
    return dict(re.findall(r"(?m)^(\w+):\n((?:(?: {4}.*)?\n)+)", docstring + "\n"))


@pytest.mark.parametrize("name", arc2lake.__all__)
def test_a_public_name_documents_every_argument_and_its_result_with_an_example(name):
    member = getattr(arc2lake, name)
    sections = sections_of(inspect.getdoc(member))
    arguments = [one for one in inspect.signature(member).parameters if not one.startswith("_")]
    assert re.findall(r"(?m)^ {4}(\w+): \S", sections["Args"]) == arguments
    assert inspect.isclass(member) or sections["Returns"].strip()
    assert f"arc2lake.{name}" in sections["Example"] or name == "Summary"  # which users never make themselves


def test_the_python_page_has_every_public_name():
    page = (ROOT / "docs/reference/python.md").read_text()
    for listed in (r"(?m)^\| `(\w+)`", r":: arc2lake\.(\w+)"):
        assert sorted(re.findall(listed, page)) == sorted(arc2lake.__all__)


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_the_help_of_each_flag_is_a_sentence(command):
    flags = [one for one in command.params if isinstance(one, click.Option)]
    assert [one.name for one in flags if not re.fullmatch(r"[A-Z'](\S* ){3,}\S+\.", one.help or "")] == []


@pytest.mark.parametrize("page", tables.PAGES, ids=name_of)
def test_the_tables_match_the_code(page):
    assert page.read_text() == tables.up_to_date(page), "run: python -m tests.manual.tables"
    assert [name for name in tables.PAGES[page] if f"<!-- {name} -->" not in page.read_text()] == []


@pytest.mark.parametrize("statuses", [codes.Status, codes.Pointing])
def test_every_status_is_explained(statuses):
    page = (ROOT / "docs/reference/metrics.md").read_text()
    assert [one.name for one in statuses if f"| {one.value} | `{one.name.lower()}` |" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_page_names_only_flags_that_exist(page):
    """Those of other programs are only in blocks of code, which are run."""
    known = {flag for command in COMMANDS for one in command.params for flag in one.opts} | {"--help"}
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    assert set(re.findall(r"(?<![\w#-])--[a-z][\w-]*", prose)) - known == set()


def test_the_readme_links_to_every_page():
    pages = [*PAGES[1:], *(ROOT / "notebooks").glob("*.ipynb")]
    assert [name_of(page) for page in pages if f"]({name_of(page)})" not in PAGES[0].read_text()] == []


def test_the_citation_file_is_valid_and_credits_the_paper():
    path = ROOT / "CITATION.cff"
    check = [program("check-jsonschema"), "--builtin-schema", "citation-file-format", "--force-filetype", "yaml", path]
    subprocess.run(check, check=True)
    paper = yaml.safe_load(path.read_text())["preferred-citation"]
    assert (paper["authors"][0]["family-names"], paper["year"]) == ("Aigrain", 2017)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/benchmarks/[a-z]*.py")), ids=lambda path: path.stem)
def test_the_benchmarks_that_give_its_figures_can_be_imported(path):
    assert importlib.import_module(f"tests.benchmarks.{path.stem}").__doc__
