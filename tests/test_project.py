"""The wheel, the dependencies, and rules that hold for all the source."""

import ast
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from arc2lake.science.numerics import kernel_cache
from tests.helpers import ROOT


@pytest.mark.slow
def test_the_demo_works_from_a_read_only_wheel_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    for package in tmp_path.glob("site/**/__init__.py"):
        (package.parent / "__pycache__").touch()  # so that not even root can cache beside the source
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    # The wheel's kernels are the checkout's. One is left out, and has to be compiled into the user's own folder.
    kernels = tmp_path / "cache/numba" / kernel_cache.writable_folder().name
    shutil.copytree(kernel_cache.writable_folder(), kernels, ignore=shutil.ignore_patterns("scores.sketch-*", ".*"))

    def python(*words):
        done = subprocess.run([sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert str(tmp_path) in python("-c", "import arc2lake; print(arc2lake.__file__)")
    assert "These data are simulated" in python("-m", "arc2lake", "demo")
    python("-m", "arc2lake", "report", "demo.zarr")
    assert (tmp_path / "report.html").exists() and list(kernels.glob("scores.sketch-*"))


def source_nodes():
    for path in sorted((ROOT / "arc2lake").rglob("*.py")):
        yield from (
            (path.relative_to(ROOT / "arc2lake").as_posix(), node) for node in ast.walk(ast.parse(path.read_text()))
        )


def test_only_the_simulator_and_readers_of_particular_files_import_a_mission():
    particular = re.compile(r"arc2lake\.missions\.(kepler|k2|tess|products)")
    imports = ((path, node) for path, node in source_nodes() if isinstance(node, ast.ImportFrom))
    paths = {path for path, node in imports for one in node.names if particular.match(f"{node.module}.{one.name}")}
    others = {path for path in paths if not path.startswith(("missions/", "simulator/"))}
    assert others == {"archive/cutouts.py", "archive/hosts.py", "standalone/files.py"}


def test_every_import_is_a_dependency_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (one for name, some in project["optional-dependencies"].items() if name != "test" for one in some)
    required = [*project["dependencies"], *extras]
    assert [one for one in required if ">=" not in one] == []
    declared = {re.split(r"[\[>]", one)[0] for one in required}
    imported = {one.name for _, node in source_nodes() if isinstance(node, ast.Import) for one in node.names}
    imported |= {node.module for _, node in source_nodes() if isinstance(node, ast.ImportFrom) and not node.level}
    outside = {name.split(".")[0] for name in imported} - {*sys.stdlib_module_names, "arc2lake"}
    providers = importlib.metadata.packages_distributions()
    provided = {name: {one.lower().replace("_", "-") for one in providers.get(name, [name])} for name in outside}
    assert {name for name, packages in provided.items() if not packages & declared} == set()
