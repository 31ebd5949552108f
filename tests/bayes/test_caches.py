"""Compilers' caches that are damaged, or have nowhere to go."""

import os
import pickle
import subprocess
import sys

import pytest

from bayes_psc._sampling.numba_cache import remove_damaged

START = "import bayes_psc, freq_psc\npanel = freq_psc.simulate(seed=1).panel\n"
WITH_A_TERM = """
def trial(model):
    import pymc as pm
    pm.Normal("trial", model["att"], 0.01, observed=2.5)
print(round(bayes_psc.fit(panel, extend=trial, chains=1, tune=300, draws=300, seed=1).att, 1))
"""


def run(code, **places):
    inherited = {
        k: x for k, x in os.environ.items() if k not in ("XDG_CACHE_HOME", "PYTENSOR_FLAGS")
    }
    environment = inherited | {name: str(place) for name, place in places.items()}
    command = [sys.executable, "-c", START + code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1], done.stderr


def cut_short(folder, pattern):
    paths = list(folder.rglob(pattern))
    assert paths
    for path in paths:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def test_only_damaged_files_are_removed(tmp_path):
    whole = pickle.dumps(list(range(100)))
    files = {"a.nbc": whole, "a.nbi": 2 * whole, "b.nbc": whole[:50], "b.nbi": whole, "c.nbc": b""}
    for name, content in (files | {"notes.txt": b""}).items():
        (tmp_path / name).write_bytes(content)
    assert remove_damaged(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"a.nbc", "a.nbi", "notes.txt"}
    assert not remove_damaged(tmp_path)


@pytest.mark.slow(ci=6)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_the_samplers_damaged_cache_is_repaired(tmp_path, pattern):
    """The smallest of its functions stands for all."""
    code = (
        "from numba.core.types import CPointer, double, int64, uint64, voidptr\n"
        "from bayes_psc._sampling import kernel, numba_cache\n"
        "signature = int64(uint64, uint64, CPointer(double), CPointer(double), voidptr)\n"
        "print(numba_cache.compiled(kernel.keep, signature).cache_hits)"
    )
    assert run(code, NUMBA_CACHE_DIR=tmp_path)[0] == "0"
    cut_short(tmp_path, pattern)
    assert [run(code, NUMBA_CACHE_DIR=tmp_path)[0] for _ in range(2)] == ["0", "1"]


@pytest.mark.slow(ci=5)
def test_pytensor_compiles_without_a_home(tmp_path):
    """A file stands where the home would be, which stops the superuser too."""
    (tmp_path / "home").touch()
    (tmp_path / "temporary").mkdir()
    att, messages = run(WITH_A_TERM, HOME=tmp_path / "home", TMPDIR=tmp_path / "temporary")
    assert att == "2.5"
    assert "PyTensor cannot write to its folder" in messages and "slower NUTS" not in messages
    assert not list(tmp_path.glob("temporary/bayes-psc-*"))
