"""How quickly input past each stated limit is refused, under a 3 GB cap on address space.

    python benchmarks/refusals.py [--only WORD] [--folder KEPT]

Each case runs `psc` in a new process (on Linux). The exit status is 1 unless every one ends with
status 2 and a message that names its cause, in under `MOST_SECONDS` of CPU time.
"""

import argparse
import gzip
import re
import resource
import struct
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from input_cases import compact_rds, shared_text_workbook

CAP, MOST_SECONDS = 3 * 10**9, 15
WIDE = "--time t --treated u0 --start 12 --donors all"
LONG = "--unit u --outcome y " + WIDE
ZEROS = b"0,0\n" * 2**18  # 1 MiB


def sparse(path: Path) -> None:
    with path.open("wb") as file:
        file.truncate(300 * 2**20)


def zipped(method: int, path: Path) -> None:
    """Write a member of 300 MiB that claims to be small."""
    with zipfile.ZipFile(path, "w", method) as archive, archive.open("a.csv", "w") as member:
        for _ in range(300):
            member.write(b"0" * 2**20)
    path.write_bytes(path.read_bytes().replace(*(struct.pack("<I", n) for n in (300 << 20, 99))))


def arrow(write: Callable, column: Callable[[], pa.Array], path: Path) -> None:
    write(pa.table(dict.fromkeys("uty", column())), path)


def shared(length: int, rows: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * length])


def far_cell(cell: str, path: Path) -> None:
    book = openpyxl.Workbook()
    book.active["A1"] = book.active[cell] = 1
    book.save(path)


def wide(periods: int, units: int, path: Path) -> None:
    values = np.random.default_rng(0).normal(100, 5, (periods, units)).round(1)
    pd.DataFrame(values).add_prefix("u").to_csv(path, index_label="t")


def diagonal(path: Path) -> None:
    k = np.arange(50_000)
    pd.DataFrame({"u": [f"u{i}" for i in k], "t": k, "y": k % 7}).to_csv(path, index=False)


def centuries(path: Path) -> None:
    days = pd.date_range("1700-01-01", periods=20).append(pd.date_range("2200-01-01", periods=20))
    values = np.random.default_rng(0).random((40, 900))
    pd.DataFrame(values, days).add_prefix("u").to_csv(path, index_label="t")


def saved(path: Path) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs["bayes_psc_format"] = 2
        file.create_dataset("draws", (10**9,), "f8", chunks=True)


parquet = partial(pq.write_table, store_schema=False)
feather = partial(pyarrow.feather.write_feather, compression="zstd")
FILES: dict[str, Callable[[Path], object]] = {
    "300MiB.csv": sparse,
    "gzip.gz": lambda path: path.write_bytes(gzip.compress(ZEROS) * 5000),
    "deflate.zip": partial(zipped, zipfile.ZIP_DEFLATED),
    "bzip2.zip": partial(zipped, zipfile.ZIP_BZIP2),
    "lzma.zip": partial(zipped, zipfile.ZIP_LZMA),
    "many_cells.gz": lambda path: path.write_bytes(gzip.compress(ZEROS) * 250),
    "blank_lines.gz": lambda path: path.write_bytes(
        gzip.compress(ZEROS) + gzip.compress(b"\n" * 2**20) * 250
    ),
    "one_line.gz": lambda path: path.write_bytes(
        gzip.compress(b"0," * 2**19) * 250 + gzip.compress(b"\n0,0\n0,0\n")
    ),
    "many_columns.gz": lambda path: path.write_bytes(gzip.compress(b"0," * 10**7 + b"\n") * 4),
    "many_cells.parquet": partial(arrow, parquet, lambda: np.zeros(2 * 10**7, np.int8)),
    "shared_text.parquet": partial(arrow, parquet, partial(shared, 10**5, 10**5)),
    "shared_text.feather": partial(arrow, feather, partial(shared, 10**5, 10**5)),
    "shared_text.xlsx": partial(shared_text_workbook, length=10**6, rows=10**4),
    "far_cell.xlsx": partial(far_cell, "AT1048576"),
    "last_cell.xlsx": partial(far_cell, "XFD1048576"),
    "sequence.rds": partial(compact_rds, rows=2 * 10**9),
    "diagonal.csv": diagonal,
    "centuries.csv": centuries,
    "long.csv": partial(wide, 100_001, 4),
    "medium.csv": partial(wide, 20_000, 4),
    "broad.csv": partial(wide, 30, 5_000),
    "small.csv": partial(wide, 30, 12),
    "large.nc": saved,
}
NAMED = "--time t --treated u0 --start 12 --donors u1"
CASES = [
    *(f"gmm {name} {WIDE}" for name in list(FILES)[: list(FILES).index("diagonal.csv")]),
    f"gmm diagonal.csv {LONG}",
    "gmm centuries.csv --time t --treated u0 --start 2000-01-01 --donors all --every day "
    "--aggregate sum --missing zero",
    f"gmm long.csv {WIDE}",
    f"gmm broad.csv {NAMED} --proxy-components none",
    f"gmm medium.csv {NAMED} --trend free",
    f"fit medium.csv {NAMED} --trend spline:300 --noise persistent --sampler exact",
    *(
        f"gmm small.csv {NAMED} {flags}"
        for flags in (
            "--trend polynomial:100000000",
            "--trend spline:100000000",
            "--trend seasonal:1000000000,100000000",
            "--bridge series:100000000",
        )
    ),
    f"fit small.csv {WIDE} --draws 1000000000",
    f"fit small.csv {WIDE} --chains 1000000000",
    "many small.csv --time t --starts u0=12,u1=14 --draws 1000000000",
    "report large.nc",
]
CAUSE = re.compile(r"limit|reaches to|more than 300 terms")


def run(case: str, folder: Path) -> tuple[float, int, str]:
    """Return the CPU seconds, the exit status and the last message."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    def limits() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
        resource.setrlimit(resource.RLIMIT_CPU, (2 * MOST_SECONDS,) * 2)

    call = [sys.executable, "-m", "bayes_psc", *case.split()]
    done = subprocess.run(call, cwd=folder, capture_output=True, text=True, preexec_fn=limits)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return seconds, done.returncode, done.stderr.strip().rpartition("\n")[2]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a pattern that the case must hold")
    parser.add_argument("--folder", type=Path, help="keep the files here between runs")
    given, missed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.folder or Path(temporary)
        for case in filter(re.compile(given.only).search, CASES):
            if not (file := folder / case.split()[1]).exists():
                FILES[file.name](file)
            seconds, status, message = run(case, folder)
            met = status == 2 and seconds < MOST_SECONDS and bool(CAUSE.search(message))
            missed |= not met
            shown = case.replace(WIDE, "").replace(NAMED, "")
            print(
                f"{'ok' if met else 'MISSED'} {seconds:.1f} s  {shown}\n    {message:.200}",
                flush=True,
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
