#!/usr/bin/env bash
# Copies this checkout to every worker of an existing Cloud TPU VM or slice, and runs jaxsz on all.
#
#   launch/tpu.sh NAME ZONE train --config hybrid --config.data.root=/nfs/tusz --workdir /nfs/run
#
# The workers must share the corpus and the run folder. The copy is ~/jaxsz-launch, and relative
# paths start there. TPU_PYTHON names the workers' Python, 3.11 or newer. The project is gcloud's
# own setting, or CLOUDSDK_CORE_PROJECT.
set -euo pipefail

if [ "${3:-}" != train ] && [ "${3:-}" != sweep ]; then
  echo "usage: launch/tpu.sh NAME ZONE train|sweep [ARGUMENT]..." >&2
  exit 2
fi
if ! command -v gcloud >/dev/null; then
  echo "error: gcloud is not on the PATH. Install the Google Cloud CLI." >&2
  exit 2
fi
name=$1
workers=(--zone="$2" --worker=all)
shift 2

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
tar -czf "$scratch/code.tar.gz" -C "$project" --exclude=__pycache__ \
  pyproject.toml README.md jaxsz configs launch
gcloud compute tpus tpu-vm scp "$scratch/code.tar.gz" "$name:jaxsz-launch.tar.gz" "${workers[@]}"

# gcloud repeats its command after a dropped connection. So on each worker `once` runs apart from the
# connection, and `attach` only follows its log. A repeat finds the launch begun, and waits for it.
once() {
  local record=$1 status=0
  shift
  exec 8>"$record/lock" 9>jaxsz-launch.lock
  flock 8
  mkdir "$record/begun" 2>/dev/null || return
  if flock --nonblock 9; then
    (echo "$BASHPID" >jaxsz-launch.pid && mkdir -p jaxsz-launch && cd jaxsz-launch &&
      tar -xzf ../jaxsz-launch.tar.gz && exec "$@") || status=$?
  else
    echo "error: an earlier launch still runs here. Wait, or: kill \$(cat ~/jaxsz-launch.pid)"
    status=2
  fi
  echo "$status" >"$record/status"
}
attach() {
  mkdir -p "$1" && touch "$1/log" || exit 1
  setsid bash -c "$(declare -f once); once \"\$@\"" once "$@" </dev/null >>"$1/log" 2>&1 &
  tail --lines=+1 --follow --sleep-interval=0.2 --pid=$! "$1/log"
  exit "$(cat "$1/status" || echo 1)"
}

# The workers' shell reads the command as one string, so every word is quoted for it.
printf -v words '%q ' "jaxsz-launches/$(date +%Y%m%d-%H%M%S)-$$" \
  env JAXSZ_EXTRAS=tpu "PYTHON=${TPU_PYTHON:-python3}" launch/local.sh jaxsz "$@" --distributed
gcloud compute tpus tpu-vm ssh "$name" "${workers[@]}" \
  --command="$(declare -f once attach); attach $words"
