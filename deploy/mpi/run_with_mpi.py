"""Run an arc2lake command under MPI: rank 0 is the scheduler, rank 1 the command, and the rest are workers.

    mpirun -n 34 python run_with_mpi.py run SOURCE... --lake LAKE

Set ARC2LAKE_INTERFACE to the network interface that the nodes share, such as ib0.
"""

import os
import subprocess
import sys

import dask
from dask_mpi import initialize
from distributed import Client, Security
from mpi4py import MPI


def main() -> int:
    if MPI.COMM_WORLD.size < 3:
        sys.exit("This needs at least 3 ranks: a scheduler, the command, and a worker.")
    if MPI.COMM_WORLD.rank == 0:  # a node of another kind compiles its own, once
        subprocess.run([sys.executable, "-m", "arc2lake", "compile"])
    # Every rank, and the command, gets this run's own TLS keys.
    keys = MPI.COMM_WORLD.bcast(Security.temporary() if MPI.COMM_WORLD.rank == 0 else None)
    os.environ["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    os.environ["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = keys.tls_ca_file
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        os.environ[f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT"] = keys.tls_client_cert
        os.environ[f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY"] = keys.tls_client_key
    dask.config.refresh()
    interface = os.environ.get("ARC2LAKE_INTERFACE")
    initialize(interface=interface, protocol="tls", dashboard=False, dashboard_address="127.0.0.1:0")
    with Client() as client:  # only rank 1 gets here
        command = [sys.executable, "-m", "arc2lake", *sys.argv[1:], "--scheduler", client.scheduler.address]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main())
