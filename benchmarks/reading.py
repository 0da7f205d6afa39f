"""read_table beside pandas.read_csv, each in a new process with 4 GB of address space.

Usage: reading.py [limit]

With "limit", the file is just under 1 GB. It needs Linux.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

CAP = 4 * 10**9
WANTED = ["days", "died", "arm", "x0"]
READERS = {
    "read_table, four columns": f"read_table(path, {WANTED})",
    "pandas.read_csv, four columns": f"read_csv(path, usecols={WANTED})",
    "read_table, all": "read_table(path)",
    "pandas.read_csv, all": "read_csv(path)",
}
CHILD = """
import sys, time, resource
from pandas import read_csv
from bjq_py import read_table
path, began = sys.argv[1], time.process_time()
{}
seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(f"{{seconds:.1f}} s, {{peak / 1000:.0f}} MB")
"""


def write(path: Path, n_rows: int, rows_per_block=50_000) -> None:
    """The covariates of each block are the same, and the times are all different."""
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(rng.normal(50, 10, (rows_per_block, 47)).round(2)).add_prefix("x")
    header, *lines = covariates.to_csv(index=False).splitlines()
    with path.open("w") as file:
        file.write(f"days,died,arm,{header}\n")
        for _ in range(n_rows // rows_per_block):
            days = rng.exponential(500, len(lines))
            codes = rng.integers(2, size=(len(lines), 2))
            for time, (died, arm), line in zip(days, codes.tolist(), lines, strict=True):
                file.write(f"{time:.4f},{died},{'AB'[arm]},{line}\n")


def capped() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "trial.csv"), 3_650_000 if sys.argv[1:] else 1_000_000)
        print(f"{path.stat().st_size / 1e6:.0f} MB")
        for name, call in READERS.items():
            command = [sys.executable, "-c", CHILD.format(call), path]
            done = subprocess.run(command, capture_output=True, text=True, preexec_fn=capped)
            print(f"{name}: {(done.stdout or done.stderr).splitlines()[-1]}")
