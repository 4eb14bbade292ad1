"""Print each figure beside its peer, on all cores and then on one thread.

python benchmarks/run.py                 everything, in 15 to 30 minutes
python benchmarks/run.py lens steps      some parts
"""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

import chains
import kernels
import memory
from common import row
from threadpoolctl import threadpool_info

from cobaya_delens.base.threads import thread_count

TIMED = {
    "lens": kernels.lensing,
    "delens": kernels.delensing,
    "matrices": kernels.matrices,
    "fast": kernels.fast_steps,
    "observed": chains.observed,
    "steps": chains.steps,
}
PARTS = {**TIMED, "errors": kernels.errors, "memory": memory.chain, "scaling": memory.scaling}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("camb", "cobaya", "numpy", "numba"))
    print(f"\n{thread_count()} thread(s), {platform.machine()}, {versions}")
    kernel_types = {p["architecture"] for p in threadpool_info() if "architecture" in p}
    print(f"BLAS kernels: {', '.join(kernel_types) or 'unknown'}")
    row("work", "ours", "peer", "result", "target", None)
    for name in names:
        PARTS[name]()
    # Every library reads the thread count as it loads, so one thread needs a new process.
    if "OMP_NUM_THREADS" not in os.environ and (timed := [n for n in names if n in TIMED]):
        subprocess.run(
            [sys.executable, __file__, *timed],
            env={**os.environ, "OMP_NUM_THREADS": "1"},
            check=True,
        )


if __name__ == "__main__":
    main()
