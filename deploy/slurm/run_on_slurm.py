"""Run an arc2lake command on workers that dask-jobqueue asks Slurm for.

python run_on_slurm.py --jobs 4 --cores 24 -- run SOURCE... --lake LAKE
"""

import argparse
import subprocess
import sys

from dask_jobqueue import SLURMCluster

GB_PER_CORE = 1.5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, default=1, help="worker jobs")
    parser.add_argument("--cores", type=int, default=16, help="cores in each job, with one worker to a core")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue", help="partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="network interface that the nodes share, such as ib0")
    parser.add_argument("command", nargs="+", help="the arguments of arc2lake, after --")
    args = parser.parse_args()
    with SLURMCluster(
        cores=args.cores,
        processes=args.cores,
        memory=f"{GB_PER_CORE * args.cores}GB",
        walltime=args.walltime,
        queue=args.queue,
        account=args.account,
        interface=args.interface,
        job_script_prologue=["export MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard"],
    ) as cluster:
        # Adapting, unlike scaling once, asks again for a job that is pre-empted.
        cluster.adapt(minimum_jobs=args.jobs, maximum_jobs=args.jobs)
        command = [sys.executable, "-m", "arc2lake", *args.command, "--scheduler", cluster.scheduler_address]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main())
