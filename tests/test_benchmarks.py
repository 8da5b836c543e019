"""No test runs a benchmark, so a move in the package would break them unseen."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# It runs where the peer is installed, and uses nothing of dcf.
OF_A_PEER = ROOT / "benchmarks" / "nsquared_peer.py"


def test_every_benchmark_imports():
    """So do the programs that some hold as text, to be run in processes of their own."""
    lines = []
    for path in sorted({*ROOT.glob("benchmarks/*.py")} - {OF_A_PEER}):
        lines.append(f"import benchmarks.{path.stem}")
        lines += re.findall(r"^from dcf\S* import [^(\n]+$", path.read_text("utf-8"), re.M)
    program = [sys.executable, "-c", "\n".join(lines)]
    done = subprocess.run(program, cwd=ROOT, capture_output=True, text=True)
    assert lines and done.returncode == 0, done.stderr
