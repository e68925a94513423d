#!/usr/bin/env bash
# Submits a sweep to Slurm as a job array, with the merge as a dependent job.
#
#   scripts/submit-sweep.sh CONFIG SHARDS DIR [proxfold options...]
#
# DIR must be on a file system that all nodes share. PROXFOLD names the binary if it is not on the
# PATH. --threads N, or else CPUS, gives the cores for each shard (default 1). Slurm reads its own
# SBATCH_PARTITION, SBATCH_ACCOUNT and SBATCH_TIMELIMIT. Submitting again continues: finished points
# and models are kept. Each submission has its own shards and logs, in DIR/submissions/NUMBER.
set -euo pipefail

refuse() {
    echo "error: $1" >&2
    exit 2
}

if [[ $# -lt 3 || ! $2 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 CONFIG SHARDS DIR [proxfold options...]" >&2
    exit 2
fi
config=$1 shards=$2 folder=$3
shift 3
proxfold=$(command -v "${PROXFOLD:-proxfold}") ||
    refuse "proxfold is not on the PATH; install it, or set PROXFOLD to the binary"
command -v sbatch >/dev/null || refuse "sbatch is not on the PATH; run this on a login node of a Slurm cluster"

# Slurm must reserve as many cores as the jobs use, so --threads leaves the options here.
threads=${CPUS:-1} left=$#
while ((left-- > 0)); do
    option=$1
    shift
    case $option in
    --threads=*) threads=${option#*=} ;;
    --threads)
        ((left-- > 0)) || refuse "--threads needs a number"
        threads=$1
        shift
        ;;
    --shard | --shard=* | --out | --out=* | --check) refuse "the script sets ${option%%=*} itself; leave it out" ;;
    *) set -- "$@" "$option" ;;
    esac
done
[[ $threads =~ ^[1-9][0-9]{0,3}$ ]] || refuse "--threads or CPUS is '$threads'; give a whole number from 1 to 9999"

# A bad config is refused here, and not once in every job.
"$proxfold" sweep "$config" --out "$folder" --shard "1/$shards" --check "$@"

# A folder that no other submission writes to, even one whose jobs are still running. Points and
# models carry the fingerprint of their settings in their names, so all submissions share those.
mkdir -p -- "$folder/submissions" "$folder/cache" "$folder/models"
number=1
for earlier in "$folder"/submissions/*; do
    earlier=${earlier##*/}
    if [[ $earlier =~ ^[1-9][0-9]*$ ]] && ((earlier >= number)); then number=$((earlier + 1)); fi
done
own=$folder/submissions/$number
mkdir -- "$own"
ln -s -- ../../cache ../../models "$own"
logs=${own//%/%%}

# The words reach the jobs as arguments, so no shell reads them a second time.
array=$(sbatch --parsable --job-name=proxfold --array="1-$shards" --cpus-per-task="$threads" \
    --output="$logs/shard-%a.log" /dev/stdin "$shards" "$proxfold" sweep "$config" --out "$own" \
    --threads "$threads" "$@" <<'JOB'
#!/bin/sh
shards=$1
shift
exec "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards"
JOB
)
array=${array%%;*}

# It runs whatever became of the shards, so that it can name those that are missing.
merge=$(sbatch --parsable --job-name=proxfold-merge --dependency="afterany:$array" \
    --output="$logs/merge.log" /dev/stdin "$proxfold" "$folder" "$number" <<'JOB'
#!/bin/sh
own=$2/submissions/$3 out=$2
# A submission that has been superseded keeps its report to itself.
latest=$(cat -- "$2/submissions/latest" 2>/dev/null)
if [ "${latest:-0}" -gt "$3" ]; then out=$own; fi
exec "$1" merge "$own" --out "$out"
JOB
)
echo "$number" >"$folder/submissions/latest"
echo "submitted array $array and merge ${merge%%;*}; the logs will be in $own and the report at $folder/report.html"
