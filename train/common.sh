# Sourced by each recipe, whose arguments are the folder of training images and the checkpoint to write.
set -euo pipefail
folder=${1:?give the folder of training images}
output=${2:?give the checkpoint to write}
here=$(dirname "$0")
# These subjects score the run, calibrate the error map, and serve benchmarks/generalisation.py.
held_out=()
while read -r subject; do held_out+=(--hold-out "*$subject*"); done <"$here/held_out.txt"
train() { vamp-torch train "$folder" "${held_out[@]}" "$@"; }
