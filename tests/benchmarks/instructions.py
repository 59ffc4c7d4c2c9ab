"""Which kernels use x86's vector instructions: python -m tests.benchmarks.instructions

It counts the instructions in each kernel's machine code, and not how often they run. A vectorised loop leaves a scalar
copy for its last few points, so the sign of trouble is a kernel with no packed instructions at all.
"""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from unittest import mock

from arc2lake.science import precompile

ARITHMETIC = r"\bv?(?:add|sub|mul|div|sqrt|cmp[a-z_]*|fn?m(?:add|sub)\d+)"
PACKED = re.compile(rf"{ARITHMETIC}p[sd]\b|\bvp(?:or|and|add|cmp)\w*\b.*[yz]mm")
SCALAR = re.compile(rf"{ARITHMETIC}s[sd]\b")


def kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("arc2lake.science.")]
    return {one for module in modules for one in vars(module).values() if hasattr(one, "inspect_asm")}


def main():
    with mock.patch.object(precompile, "helper", lambda: nullcontext(precompile.Helper(None))):
        precompile.all_kernels()
    print(f"{'kernel':<48}{'packed':>8}{'scalar':>8}")
    for kernel in sorted(kernels(), key=lambda one: (one.__module__, one.__name__)):
        name = f"{kernel.__module__.removeprefix('arc2lake.science.')}.{kernel.__name__}"
        for code in kernel.inspect_asm().values():
            print(f"{name:<48}{len(PACKED.findall(code)):>8}{len(SCALAR.findall(code)):>8}")


if __name__ == "__main__":
    if sys.argv[1:] == ["--afresh"]:
        main()
    else:  # code that was read from the disk cannot be inspected
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"NUMBA_CACHE_DIR": empty, "XDG_CACHE_HOME": empty}
            subprocess.run([sys.executable, "-m", __spec__.name, "--afresh"], env=environment, check=True)
