"""Runs `dq-kernels quantize` in shards on a Ray cluster, and merges them.

    python examples/ray_quantize.py MODEL -o /shared/out.safetensors --shards 16 -- --method aqlm

Every node needs the command, and must see the working folder, the model and the output's folder at the same paths.
"""

import argparse
import ctypes
import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray

PR_SET_PDEATHSIG = 1
# Failures that another attempt, perhaps on another node, may not meet.
PASSING_FAULTS = {"DQ_ABORTED", "DQ_DOWNLOAD_FAILED", "DQ_IO", "DQ_OUT_OF_MEMORY"}


class WorthRetrying(RuntimeError):
    pass


def run(command: list[str], folder: str, threads: int) -> dict[str, Any]:
    """Returns the command's report."""
    # A worker that dies takes its command along, which would otherwise compete with the retry.
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    ended = subprocess.run(
        [*command, "--json"],
        cwd=folder,
        env={**os.environ, "DQ_THREADS": str(threads)},
        capture_output=True,
        preexec_fn=prctl and (lambda: prctl(PR_SET_PDEATHSIG, signal.SIGTERM)),
    )
    try:
        report: dict[str, Any] = json.loads(ended.stdout)
    except ValueError:
        raise WorthRetrying(f"the command ended with status {ended.returncode}: {ended.stderr[-300:]!r}") from None
    if error := report.get("error"):
        raise (WorthRetrying if error["code"] in PASSING_FAULTS else RuntimeError)("{code}: {message}".format(**error))
    return report


def run_shard(command: list[str], folder: str, threads: int) -> dict[str, Any]:
    return {**run(command, folder, threads), "node": ray.get_runtime_context().get_node_id()[:8]}


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    """This script's, and those after -- for quantize."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--shards", type=positive, required=True)
    parser.add_argument("--cpus", type=positive, default=1, help="for each shard (default 1)")
    parser.add_argument("--attempts", type=positive, default=4, help="for each shard (default 4)")
    parser.add_argument("--address", help="of the cluster (default: RAY_ADDRESS, a running one, or a new local one)")
    parser.add_argument("--command", type=shlex.split, default="dq-kernels", help="how to run it (default dq-kernels)")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    return parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]


def main() -> None:
    options, flags = parse_arguments()
    ray.init(address=options.address)
    task = ray.remote(num_cpus=options.cpus, max_retries=options.attempts - 1, retry_exceptions=[WorthRetrying])(
        run_shard
    )
    # The model is measured once, and not by every shard.
    recipe = Path(f"{options.output}.recipe.json")
    measuring = [*options.command, "quantize", options.model, *flags, "--recipe-only", "-o", str(recipe)]
    # After a fault here, the shards measure for themselves or report it.
    with suppress(ray.exceptions.RayError):
        if ray.get(task.remote(measuring, os.getcwd(), options.cpus)).get("recipe"):
            flags = [*flags, "--recipe", str(recipe)]
    # A retry finds its slow layers beside its shard, and does not fit them again.
    paths = [f"{options.output}.shard-{index}" for index in range(options.shards)]
    pending = {}
    for index, path in enumerate(paths):
        shard = f"{index}/{options.shards}"
        command = [*options.command, "quantize", options.model, *flags, "--shard", shard, "-o", path]
        pending[task.remote(command, os.getcwd(), options.cpus)] = shard

    warnings: list[str] = []
    while pending:
        [done], _ = ray.wait(list(pending))
        shard = pending.pop(done)
        try:
            report = ray.get(done)
        except ray.exceptions.RayError as error:
            sys.exit(f"shard {shard} failed: {getattr(error, 'cause', error)}")
        print(f"shard {shard}: {len(report['layers'])} layers in {report['seconds']:.1f} s on node {report['node']}")
        warnings += report["warnings"]

    try:
        merged = run([*options.command, "merge", *paths, "-o", options.output], os.getcwd(), options.cpus)
    except RuntimeError as error:
        sys.exit(f"merge failed, and the shards are kept: {error}")
    for path in paths:
        Path(path).unlink()
    recipe.unlink(missing_ok=True)
    for warning in dict.fromkeys(warnings + merged["warnings"]):
        print("Warning:", json.dumps(warning))
    print(f"Wrote {options.output}: {len(merged['layers'])} layers at {merged['bitsPerWeight']:.2f} bits per weight.")


if __name__ == "__main__":
    main()
