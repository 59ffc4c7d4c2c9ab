"""The files in deploy/: run where they can be, and checked against linters and schemas where they cannot."""

import contextlib
import importlib.metadata
import os
import shutil
import socket
import subprocess
import sys

import jsonschema
import pytest
import yaml

import arc2lake
from tests.helpers import ROOT, assert_same_lake, wait_until
from tests.servers import HOST, free_ports, program

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize(
    "words",
    [
        ["hadolint", "docker/Dockerfile"],
        ["shellcheck", "slurm/arc2lake.sbatch"],
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker/compose.yaml"],
    ],
)
def test_linters_pass(words):
    done = subprocess.run([program(words[0]), *words[1:]], cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def closed(schema):
    """The schema, refusing the unknown fields that Kubernetes would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if "properties" in schema and schema.get("type") == "object" else {}
    return {key: closed(value) for key, value in schema.items()} | strict


def test_the_manifest_fits_the_operators_schema():
    (path,) = (file for file in importlib.metadata.files("dask-kubernetes") if file.match("crds/daskjob.yaml"))
    schema = yaml.load(path.read_text(), yaml.CSafeLoader)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    manifest = yaml.safe_load((DEPLOY / "kubernetes/daskjob.yaml").read_text())
    jsonschema.Draft4Validator(closed(schema["properties"]["spec"])).validate(manifest["spec"])
    assert manifest["spec"]["job"]["spec"]["containers"][0]["image"] == f"arc2lake:{arc2lake.__version__}"
    assert manifest["spec"]["job"]["spec"]["restartPolicy"] == "Never"


@pytest.mark.schedulers
def test_mpirun(sky, lake, new):
    pytest.importorskip("dask_mpi")
    words = [
        "mpirun",
        "--allow-run-as-root",
        "--oversubscribe",
        "--mca",
        "btl",
        "self,vader",
        "--mca",
        "oob_tcp_if_include",
        "lo",
    ]
    words += ["-n", "4", sys.executable, DEPLOY / "mpi/run_with_mpi.py", "run", sky, "--lake", new]
    done = subprocess.run(
        words, env={**os.environ, "ARC2LAKE_INTERFACE": "lo"}, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert_same_lake(new, lake)


@contextlib.contextmanager
def one_node_slurm(home):
    """Slurm's daemons on loopback, with all their state in `home`. Gives the environment that reaches them."""
    node = socket.gethostname().split(".")[0]
    ports = free_ports(2)
    (home / "slurm.conf").write_text(
        f"ClusterName=test\nSlurmctldHost={node}({HOST})\nSlurmctldPort={ports[0]}\nSlurmdPort={ports[1]}\n"
        f"CommunicationParameters=NoCtldInAddrAny,NoInAddrAny\nAuthInfo=socket={home}/munge\nSlurmUser=root\n"
        f"StateSaveLocation={home}/state\nSlurmdSpoolDir={home}/spool\nSlurmctldPidFile={home}/c.pid\nSlurmdPidFile={home}/d.pid\n"
        "ProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\nSelectType=select/cons_tres\nMpiDefault=none\n"
        f"SlurmdParameters=config_overrides\nSelectTypeParameters=CR_CPU_Memory\nMailProg=/bin/true\n"
        f"NodeName={node} NodeAddr={HOST} CPUs=4 RealMemory=16000\nPartitionName=all Nodes=ALL Default=YES State=UP\n"
    )
    (home / "key").write_bytes(os.urandom(128))
    environment = {
        **os.environ,
        "SLURM_CONF": f"{home}/slurm.conf",
        "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}",
    }
    munge = [
        "munged",
        "-F",
        "-f",
        f"--socket={home}/munge",
        f"--key-file={home}/key",
        f"--pid-file={home}/m.pid",
        f"--seed-file={home}/seed",
    ]
    with contextlib.ExitStack() as stack:
        for words in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
            process = stack.enter_context(subprocess.Popen(words, env=environment, cwd=home))
            stack.callback(process.terminate)
            wait_until((home / "munge").exists)
        wait_until(lambda: b"idle" in subprocess.run(["sinfo"], env=environment, capture_output=True).stdout, 60)
        yield environment


@pytest.mark.schedulers
def test_slurm(sky, lake, new, tmp_path):
    pytest.importorskip("dask_jobqueue")
    if os.geteuid() or not program("slurmctld"):
        pytest.skip("a one-node Slurm needs root, and Debian's slurm-wlm")
    recipe = shutil.copytree(DEPLOY / "slurm", tmp_path / "recipe")  # Slurm leaves the workers' logs beside it
    words = ["sbatch", "--wait", f"--output={tmp_path}/job.log", "arc2lake.sbatch", "--cores", "2", "--interface", "lo"]
    with one_node_slurm(tmp_path) as environment:
        job = subprocess.Popen(
            [*words, "--", "run", sky, "--lake", new, "--shard-size", "2"], cwd=recipe, env=environment
        )
        wait_until(lambda: any(new.glob("q01/raw/_ledger/receipts/*")))
        subprocess.run(["scancel", "--name=dask-worker"], env=environment, check=True)  # every worker is lost
        assert job.wait(240) == 0, (tmp_path / "job.log").read_text()
    assert "tls://" in "".join(log.read_text() for log in recipe.glob("slurm-*.out"))
    assert_same_lake(new, lake)
