#!/usr/bin/env bash
# Made denoisers/dncnn.safetensors.
source "$(dirname "$0")/common.sh"
run=${output%.safetensors}-run.safetensors
train -o "$run" --network dncnn --depth 14 --width 64 --rescale \
    --bins 0,10,20,40,80,500 --on noise --steps 40000 --learning-rate 2e-3 --save-every 500
# `train` keeps the weights that score best in the short `fast` solve. The last ones are better in a long solve.
python "$here/average.py" "$output" "$run" "$run.run/state.ckpt"
