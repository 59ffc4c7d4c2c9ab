"""Run an arc2lake command on workers that dask-jobqueue asks Slurm for.

python run_on_slurm.py --jobs 4 --cores 24 -- run SOURCE... --lake LAKE
"""

import argparse
import os
import subprocess
import sys
import tempfile

from dask_jobqueue import SLURMCluster

GB_PER_CORE = 1.5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, default=1, help="groups of workers")
    parser.add_argument("--cores", type=int, default=16, help="workers in each group; each is a Slurm job of one core")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue", help="partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="network interface that the nodes share, such as ib0")
    parser.add_argument("command", nargs="+", help="the arguments of arc2lake, after --")
    args = parser.parse_args()
    with (
        # The workers read this run's TLS keys from a private folder, which must be on a file system that they share.
        tempfile.TemporaryDirectory(dir=".", prefix=".dask-keys-") as keys,
        SLURMCluster(
            cores=1,  # dask-jobqueue never replaces a lost job that held several workers
            processes=1,
            memory=f"{GB_PER_CORE}GB",
            walltime=args.walltime,
            queue=args.queue,
            account=args.account,
            interface=args.interface,
            security=True,
            shared_temp_directory=os.path.abspath(keys),
            job_script_prologue=["export MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432"],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--no-dashboard"],
        ) as cluster,
    ):
        # Adapting, unlike scaling once, asks again for a job that is pre-empted.
        cluster.adapt(minimum_jobs=args.jobs * args.cores, maximum_jobs=args.jobs * args.cores)
        tls = {
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": cluster.security.tls_ca_file,
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT": cluster.security.tls_client_cert,
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY": cluster.security.tls_client_key,
        }
        command = [sys.executable, "-m", "arc2lake", *args.command, "--scheduler", cluster.scheduler_address]
        return subprocess.run(command, env=os.environ | tls).returncode


if __name__ == "__main__":
    sys.exit(main())
