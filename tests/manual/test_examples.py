"""Every example in the manual runs as it is printed."""

import doctest
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import arc2lake
from tests.helpers import ROOT
from tests.manual import stand_ins
from tests.manual.test_pages import PAGES, name_of
from tests.servers import web_server

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"(?ms)(?:Save it as `(\S+)`:\n\n)?^```(\w+)\n(.*?)^```")
INSTALLS = re.compile(r"(?m)^(pip install|python3 -m venv|source|make) .*$")
MAKES_A_DEMO = re.compile(r"(?m)^arc2lake demo$")
DEMOS = {"demo.zarr": "Kepler", "tess.zarr": "TESS", "k2.zarr": "K2"}
NOT_A_PROGRAM = {"development.md"}  # its example is a module, which tests/missions/test_new_product.py installs


def examples_of(page):
    blocks = BLOCK.findall(page.read_text())
    return [(file, language, code) for file, language, code in blocks if file or language in ("sh", "python")]


@pytest.fixture(scope="module")
def demos(made_once, on):
    """The README's examples make their own. The other pages, and the docstrings, get copies of these."""
    return made_once("demos", lambda folder: [arc2lake.demo(folder / at, mission=DEMOS[at], **on) for at in DEMOS])


@pytest.fixture(scope="module")
def world(tmp_path_factory, s3):
    """The stand-ins' folder, and an environment in which they are all that an example can reach."""
    root = tmp_path_factory.mktemp("stand_ins")
    stand_ins.write(root)
    if not s3.fs.exists("my-bucket"):
        s3.fs.mkdir("my-bucket")
    with web_server(root / "web") as (url, _):
        environment = s3.environment() | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "MPLBACKEND": "agg",
            "ARC2LAKE_STAND_INS": str(root),
            "ARC2LAKE_MAST_URL": str(root / "bucket/kepler/public/lightcurves"),
            "ARC2LAKE_MAST_CBV_URL": f"{url}/kepler/cbv",
        }
        yield root, environment


def run(words, folder, environment):
    """Whatever the example has left running is stopped too."""
    with open(folder / "example.log", "w+") as log:
        process = subprocess.Popen(words, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True)
        try:
            process.wait(600)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, (folder / "example.log").read_text()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_of(page) and page.name not in NOT_A_PROGRAM], ids=name_of
)
def test_the_examples_of_a_page_run_in_order(page, world, demos, tmp_path):
    root, environment = world
    folder = shutil.copytree(root / "home", tmp_path / "home")
    for file, language, code in examples_of(page):
        if file:
            (folder / file).write_text(code)
            continue
        if page.name != "README.md" and MAKES_A_DEMO.search(code):
            shutil.copytree(demos / "demo.zarr", folder / "demo.zarr")
            code = MAKES_A_DEMO.sub("", code)
        if language == "sh":
            words = ["bash", "-e", "-c", INSTALLS.sub("", code)]
        else:
            (folder / "example.py").write_text(code)
            offline = ["-m", "tests.manual.stand_ins"] if "import lightkurve" in code else []
            words = [sys.executable, *offline, "example.py"]
        exit_code, output = run(words, folder, environment)
        assert exit_code == 0, f"{code}\n{output}"


@pytest.mark.filterwarnings("ignore:.*detrending raised the CDPP")
def test_the_examples_in_the_docstrings_give_what_they_show(tmp_path, monkeypatch, client, demos):
    monkeypatch.chdir(shutil.copytree(demos, tmp_path / "home"))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    with client.as_current():
        for name in arc2lake.__all__:
            text = getattr(arc2lake, name).__doc__
            runner.run(doctest.DocTestParser().get_doctest(text, {"arc2lake": arc2lake}, name, None, 0))
    assert runner.tries > len(arc2lake.__all__) and runner.failures == 0


def test_the_first_tutorial_runs_on_the_readers_own_lake(own_lake, tmp_path):
    """`make docs` runs all the tutorials as they are."""
    text = (ROOT / "notebooks/1_first_quarter.ipynb").read_text()
    notebook = nbformat.reads(text.replace('LAKE = \\"demo.zarr', f'LAKE = \\"{own_lake}'), 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not (tmp_path / "demo.zarr").exists()
