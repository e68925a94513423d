#!/usr/bin/env bash
# Submits a sweep to Slurm as a job array, with the merge as a dependent job.
#
#   scripts/submit-sweep.sh CONFIG SHARDS DIR [proxfold options...]
#
# DIR must be on a file system that all nodes share. PROXFOLD names the binary if it is not on the
# PATH, and CPUS the cores for each shard (default 1). Slurm reads its own SBATCH_PARTITION,
# SBATCH_ACCOUNT and SBATCH_TIMELIMIT. Submitting again continues: finished points are kept.
set -euo pipefail

if [[ $# -lt 3 || ! $2 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 CONFIG SHARDS DIR [proxfold options...]" >&2
    exit 2
fi
config=$1 shards=$2 folder=$3
shift 3
if ! proxfold=$(command -v "${PROXFOLD:-proxfold}"); then
    echo "error: proxfold is not on the PATH; install it, or set PROXFOLD to the binary" >&2
    exit 2
fi

# A bad config is refused here, and not once in every job.
"$proxfold" sweep "$config" --out "$folder" --check "$@"
mkdir -p -- "$folder/logs"
logs=${folder//%/%%}/logs

# The words reach the jobs as arguments, so no shell reads them a second time.
array=$(sbatch --parsable --job-name=proxfold --array="1-$shards" --cpus-per-task="${CPUS:-1}" \
    --output="$logs/shard-%a.log" /dev/stdin "$shards" "$proxfold" sweep "$config" --out "$folder" "$@" <<'JOB'
#!/bin/sh
shards=$1
shift
exec "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" --threads "$SLURM_CPUS_PER_TASK"
JOB
)
array=${array%%;*}

# It runs whatever became of the shards, so that it can name those that are missing.
merge=$(sbatch --parsable --job-name=proxfold-merge --dependency="afterany:$array" \
    --output="$logs/merge.log" /dev/stdin "$proxfold" merge "$folder" <<'JOB'
#!/bin/sh
exec "$@"
JOB
)
echo "submitted array $array and merge ${merge%%;*}; the report will be $folder/report.html"
