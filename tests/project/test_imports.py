"""What each entry point loads, and the direction of imports."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest
from support import REFERENCE

ROOT = Path(__file__).parents[2]
GMM = ["gmm", str(REFERENCE / "plain.csv"), "--unit", "unit", "--time", "time"]
GMM += ["--outcome", "outcome", "--treated", "y", "--start", "61", "--json"]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import freq_psc", {"pymc", "matplotlib", "bayes_psc"}),
        (
            "import bayes_psc, freq_psc\n"
            "post = bayes_psc.fit(freq_psc.datasets.california(), sampler='exact')\n"
            "post.summary(), post.check_against_gmm()",
            {"pymc", "pytensor", "nutpie"},
        ),
        (
            f"from bayes_psc._cli import main\nassert main({GMM}) == 0\n"
            "try: main(['--help'])\nexcept SystemExit: pass",
            {"pymc", "matplotlib", "arviz"},
        ),
    ],
    ids=["freq_psc", "an exact fit", "psc gmm and --help"],
)
def test_heavy_libraries_stay_unloaded(code, absent):
    code += "\nimport sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not absent & set(done.stdout.splitlines()[-1].split())


def import_graph():
    """Each module's imports from this project, those inside functions included."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("*_psc/**/*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                module = getattr(node, "module", alias.name)
                inner = f"{module}.{alias.name}"
                graph[name] |= {inner if inner in files else module} & set(files)
    return graph


def test_imports_flow_one_way():
    graph = import_graph()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
    used = set().union(*(graph[name] for name in graph if name.startswith("freq_psc")))
    assert all(name.startswith("freq_psc") for name in used)
