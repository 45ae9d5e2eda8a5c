"""examples/ray_quantize.py on a local cluster of two nodes."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
import torch
from safetensors.torch import save_file
from support import COMMAND, ROOT, dq, wait_for

# Before Ray is imported: it stays on loopback and reports nothing.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")


@pytest.fixture(scope="module")
def start_driver(tmp_path_factory):
    from ray.cluster_utils import Cluster

    # Without this file Ray asks the clouds' metadata addresses where it runs, even if it reports nothing.
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    environment = pytest.MonkeyPatch()
    environment.setenv("HOME", str(home))
    node = {"num_cpus": 1, "object_store_memory": 100 << 20, "node_ip_address": "127.0.0.1"}
    cluster = Cluster(initialize_head=True, head_node_args={**node, "include_dashboard": False})
    cluster.add_node(**node)
    cluster.wait_for_nodes()
    driver = [sys.executable, ROOT / "examples" / "ray_quantize.py", "--address", cluster.address]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    yield lambda cwd, *rest: subprocess.Popen([*driver, "--command", shlex.join(COMMAND), *rest], cwd=cwd, **pipes)
    cluster.shutdown()
    environment.undo()


def command_of(shard):
    """Among this test's own descendants."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if shard in process.cmdline():
                return process
    return None


def test_a_killed_worker_changes_no_byte(tmp_path, start_driver):
    torch.manual_seed(0)
    names = [f"model.layers.{block}.mlp.{role}_proj" for block in range(4) for role in ("up", "down")]
    weights = {f"{name}.weight": torch.randn(1024, 1024) for name in names}
    save_file({**weights, "lm_head.weight": torch.randn(33, 7)}, tmp_path / "model.safetensors")
    save_file({name: torch.randn(1200, 1024).cumsum(1) for name in names}, tmp_path / "inputs.safetensors")
    flags = ["--method", "aqlm", "--calibration", str(tmp_path / "inputs.safetensors")]
    dq("quantize", tmp_path / "model.safetensors", "-o", tmp_path / "single", *flags)

    driver = start_driver(tmp_path, "model.safetensors", "-o", "merged", "--shards", "4", "--", *flags)
    first = wait_for(lambda: command_of("1/4"), driver)
    wait_for(lambda: first.cpu_times().user > 1, driver)
    assert not (tmp_path / "merged.shard-1").exists()
    first.parent().kill()
    wait_for(lambda: command_of("1/4") not in (None, first), driver)
    stdout, stderr = driver.communicate(timeout=300)
    print(stdout)
    assert driver.returncode == 0, stderr
    assert len(set(re.findall(r"on node (\w+)", stdout))) == 2
    assert (tmp_path / "merged").read_bytes() == (tmp_path / "single").read_bytes()
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        "inputs.safetensors",
        "merged",
        "model.safetensors",
        "single",
    ]


def test_a_fault_in_the_input_ends_the_job_with_its_message(tmp_path, start_driver):
    driver = start_driver(tmp_path, "absent.safetensors", "-o", "merged", "--shards", "2")
    _, stderr = driver.communicate(timeout=120)
    assert driver.returncode == 1
    assert re.search(r"shard \d/2 failed: DQ_NOT_FOUND: .*absent", stderr)
