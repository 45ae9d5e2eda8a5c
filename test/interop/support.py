import json
import os
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMAND = [os.environ.get("DQ_NODE", "node"), str(ROOT / "dist" / "cli" / "main.js")]


def dq(*arguments):
    """Runs the command, and returns its report."""
    ended = subprocess.run([*COMMAND, *map(str, arguments), "--json"], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout)


def relative_error(actual, expected):
    return float((actual.double() - expected.double()).norm() / expected.double().norm())


def wait_for(find, process, seconds=120):
    """The first thing that `find` gives, while `process` runs."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    return found
