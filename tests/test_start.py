"""What a command waits for before its work: kernels and workers."""

import os
import shutil
import subprocess
import sys
import textwrap

import pytest

import arc2lake
from arc2lake import Settings
from tests.helpers import ROOT, SECTOR, assert_same_lake, command

# Prints whether the kernel had to be compiled.
ONE_KERNEL = (
    "import numpy; from arc2lake.science.numerics.arrays import total; "
    "assert total(numpy.ones(3)) == 3; print(len(total.stats.cache_misses))"
)


@pytest.fixture
def compiled(tmp_path):
    """Run a kernel in new processes, all at once, and count those that compiled it."""

    def count(processes=1, code=ONE_KERNEL, **more):
        folders = {"NUMBA_CACHE_DIR": str(tmp_path / "shared"), "XDG_CACHE_HOME": str(tmp_path / "own")}
        options = {"env": os.environ | folders | more, "stdout": subprocess.PIPE, "cwd": tmp_path}
        started = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(processes)]
        return sum(int(process.communicate()[0]) for process in started)

    return count


@pytest.mark.slow
def test_the_processes_of_a_node_compile_once_and_damaged_code_is_never_run(compiled, tmp_path):
    assert compiled(processes=3) == 1
    [kept] = tmp_path.glob("shared/*/arrays.*")
    kept.write_bytes(kept.read_bytes()[:-1])
    assert [compiled(), compiled()] == [1, 0]


@pytest.mark.slow
def test_unlike_nodes_and_other_releases_keep_their_own_code(compiled, tmp_path):
    package = shutil.copytree(
        ROOT / "arc2lake", tmp_path / "site/arc2lake", ignore=shutil.ignore_patterns("__pycache__")
    )
    with open(package / "science/metrics.py", "a") as file:
        file.write("# another release\n")
    assert [compiled(), compiled(NUMBA_CPU_NAME="generic"), compiled(PYTHONPATH=str(package.parent)), compiled()] == [
        1,
        1,
        1,
        0,
    ]


@pytest.mark.slow
def test_a_read_only_folder_is_read_and_no_folder_at_all_is_needed(compiled, tmp_path):
    # Root can write anywhere, so the refusal is put in by hand.
    read_only = f"import os; os.access = lambda path, mode: 'shared' not in str(path); {ONE_KERNEL}"
    assert compiled() == 1 and compiled(code=read_only) == 0 and not (tmp_path / "own").exists()
    assert compiled(code=read_only, NUMBA_CPU_NAME="generic") == 1
    assert len(list(tmp_path.glob("shared/*/arrays.*"))) == len(list(tmp_path.glob("own/numba/*/arrays.*"))) == 1
    assert compiled(NUMBA_CACHE_DIR=os.devnull, XDG_CACHE_HOME=os.devnull) == 1


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.caching.NullCache",
        "del numba.core.compiler.CompileResult._reduce",
        "del numba.core.compiler.CompileResult._rebuild",
        "del numba.core.codegen.CPUCodegen.magic_tuple",
    ],
)
@pytest.mark.slow
def test_kernels_are_simply_compiled_if_numba_moves_a_private_name(compiled, change, capfd):
    assert "_rebuild" not in change or compiled() == 1
    assert compiled(code=f"import numba.experimental.function_type; {change}; {ONE_KERNEL}") == 1
    assert capfd.readouterr().err.count("cannot keep compiled kernels") == 1


@pytest.mark.slow
def test_a_job_and_its_helper_compile_no_kernel_of_a_stage_that_it_lacks(sky, new):
    script = f"""
        import sys, arc2lake
        from arc2lake.science import precompile
        from tests.benchmarks.instructions import kernels

        def in_use():
            return {{one.__module__.split(".")[2] for one in kernels() if one.overloads}}

        switches = {{"jumps": True, "detrend": True, "pointing": True, "cbvs": True}}
        assert arc2lake.run({str(sky)!r}, {str(new)!r}).ok and "distributed" not in sys.modules
        precompile.later_stages(["pieces", "jumps", "vectors", "crowding"], switches)
        assert in_use() >= {{"jumps", "cotrend"}} and in_use().isdisjoint({{"pointing", "joining"}})
        precompile.later_stages(["roll", "jumps", "vectors", "drift", "crowding"], switches)
        assert "pointing" in in_use()
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], cwd=ROOT, check=True)


@pytest.mark.slow
def test_a_few_stars_start_no_workers_and_get_the_same_results(sky, sector, tmp_path, new, on):
    script = f"""
        import sys, arc2lake
        settings = arc2lake.Settings(prior="ensemble")
        assert arc2lake.run({[str(sky), str(sector)]}, {str(tmp_path / "here")!r}, settings=settings, workers=2).ok
        assert "distributed" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)
    arc2lake.run([sky, sector], new, settings=Settings(prior="ensemble"), **on)
    assert_same_lake(tmp_path / "here", new)
    assert_same_lake(tmp_path / "here", new, node=SECTOR)


@pytest.mark.slow
def test_after_the_compile_command_no_run_compiles_and_no_kernel_strays_outside_its_arrays(sky, sector, tmp_path):
    """Compiled code checks no index unless it is told to, so the kernels' own tests are run again with checks.

    Both halves need kernels that were compiled from nothing, and share them because that takes a minute.
    """
    folders = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "XDG_CACHE_HOME": str(tmp_path)}
    environment = os.environ | folders | {"NUMBA_BOUNDSCHECK": "1"}
    done = command("compile", env=environment)
    before = set(tmp_path.glob("kernels/*/[a-z]*"))
    assert done.stdout.startswith(str(tmp_path / "kernels")) and len(before) > 40
    for name, flags in (("a", []), ("b", ["--cbv", "derive", "--prior", "ensemble", "--quarters", 1])):
        done = command("run", sky, sector, "--lake", tmp_path / "lake", "--name", name, *flags, env=environment)
        assert done.returncode == 0
    assert set(tmp_path.glob("kernels/*/[a-z]*")) == before

    tests = "tests/science/test_kernels.py", "tests/science/test_awkward_stars.py", "tests/tess/test_method.py"
    tests += "tests/science/test_pointing_kernels.py", "tests/k2/test_method.py", "tests/tess/test_jitter.py"
    tests += ("tests/science/test_small_kernels.py",)
    words = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow", *tests]
    done = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
