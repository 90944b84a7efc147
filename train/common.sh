# Sourced by each recipe, whose arguments are the folder of training images and the checkpoint to write.
set -euo pipefail
folder=${1:?give the folder of training images}
output=${2:?give the checkpoint to write}
# The held-out subjects are kept for benchmarks/generalisation.py.
mapfile -t images < <(find "$folder" -name '*.nii.gz' | grep -v -F -f "$(dirname "$0")/held_out.txt" | LC_ALL=C sort)
