"""scripts/submit-sweep.sh against a mock `sbatch`, which queues jobs for the test to run."""

import json
import os
import subprocess
import sys

import pytest
from conftest import BINARY, ROOT

CONFIG = """
methods = ["oracle-mmse"]
evaluate.samples = 8
sweep.axis = [{ key = "scenario.snr_db", values = [10, 20, 30] }]
"""
SBATCH = """
import json, pathlib, sys
queue = pathlib.Path("queue")
number = len(list(queue.iterdir())) + 1
at = sys.argv.index("/dev/stdin")
options = dict(word.partition("=")[::2] for word in sys.argv[1:at])
job = {"options": options, "script": sys.stdin.read(), "arguments": sys.argv[at + 1 :]}
(queue / str(number)).write_text(json.dumps(job))
print(f"{number};cluster")
"""
OUT = "my results"


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        (folder / "queue").mkdir()
        (folder / "sweep.toml").write_text(CONFIG)
        (folder / "sbatch").write_text(f"#!{sys.executable}{SBATCH}")
        (folder / "sbatch").chmod(0o755)

    def jobs(self):
        paths = sorted((self.folder / "queue").iterdir(), key=lambda path: int(path.name))
        return [json.loads(path.read_text()) for path in paths]

    def script(self, shards, *options, **variables):
        path = f"{self.folder}{os.pathsep}{os.environ['PATH']}"
        line = [ROOT / "scripts/submit-sweep.sh", "sweep.toml", str(shards), OUT, *options]
        environment = {"PATH": path, "PROXFOLD": str(BINARY), **variables}
        return subprocess.run(line, cwd=self.folder, env=environment, capture_output=True, text=True, check=False)

    def submit(self, shards, *options, **variables):
        """Returns the array job and the merge."""
        done = self.script(shards, *options, **variables)
        assert done.returncode == 0, done.stderr
        array, merge = self.jobs()[-2:]
        assert merge["options"]["--dependency"] == f"afterany:{len(self.jobs()) - 1}"
        return array, merge

    def task(self, job, number=1):
        assert (self.folder / job["options"]["--output"]).parent.is_dir()
        line = ["sh", "-c", job["script"], "job", *job["arguments"]]
        environment = {**os.environ, "SLURM_ARRAY_TASK_ID": str(number)}
        return subprocess.run(line, cwd=self.folder, env=environment, capture_output=True, text=True, check=False)

    def run(self, *jobs):
        """Runs every task of the jobs, and returns their logs."""
        logs = ""
        for job in jobs:
            for number in range(int(job["options"].get("--array", "1-1").removeprefix("1-"))):
                done = self.task(job, number + 1)
                assert done.returncode == 0, done.stderr
                logs += done.stderr
        return logs

    def reported_seed(self):
        results = json.loads((self.folder / OUT / "results.json").read_text())
        assert len(results["points"]) == 3
        return results["config"]["seed"]


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


def test_another_shard_count_reuses_the_points_and_not_the_shards(cluster):
    assert "kept from an earlier run" not in cluster.run(*cluster.submit(3, "--set", "seed=5"))
    assert cluster.run(*cluster.submit(2, "--set", "seed=5")).count("kept from an earlier run") == 3
    assert cluster.reported_seed() == 5


@pytest.mark.parametrize("finished", [0, 1])
def test_old_shards_never_stand_in_for_jobs_that_died(cluster, finished):
    cluster.run(*cluster.submit(2, "--set", "seed=5"))
    array, merge = cluster.submit(2, "--set", "seed=6")
    if finished:
        assert cluster.task(array).returncode == 0
    done = cluster.task(merge)
    assert done.returncode == 2
    assert ("missing shard-2-of-2.json" if finished else "there is no shard") in done.stderr


def test_an_earlier_submission_that_ends_later_changes_nothing(cluster):
    old_array, old_merge = cluster.submit(2, "--set", "seed=5")
    array, merge = cluster.submit(2, "--set", "seed=6")
    cluster.run(array, old_array, merge, old_merge)
    assert cluster.reported_seed() == 6


@pytest.mark.parametrize(
    ("options", "cpus"),
    [(["--threads", "2", "--set", "seed=5"], "7"), (["--set", "seed=5", "--threads=2"], ""), ([], "2")],
)
def test_threads_are_the_cores_that_slurm_reserves(cluster, options, cpus):
    array, merge = cluster.submit(1, *options, CPUS=cpus)
    words = array["arguments"]
    assert array["options"]["--cpus-per-task"] == words[words.index("--threads") + 1] == "2"
    cluster.run(array, merge)
    assert (cluster.reported_seed() == 5) == bool(options)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        (["--threads", "0"], "--threads"),
        (["--threads=many"], "--threads"),
        (["--threads"], "--threads"),
        (["--shard", "1/2"], "--shard"),
        (["--check"], "--check"),
        (["--set", "sed=1"], "sed"),
    ],
)
def test_bad_options_are_refused_before_submission(cluster, options, word):
    done = cluster.script(2, *options)
    assert done.returncode == 2 and word in done.stderr
    assert not cluster.jobs() and not (cluster.folder / OUT).exists()
