#!/usr/bin/env bash
# Made denoisers/unet.safetensors: white noise first, and then the solver's own iterates.
source "$(dirname "$0")/common.sh"
first="${output%.safetensors}-on-noise.safetensors"
vamp-torch train "${images[@]}" -o "$first" --network unet --width 64,96 --on noise --steps 3500 --learning-rate 3e-3
vamp-torch train "${images[@]}" -o "$output" --start-from "$first" --on iterates --steps 6000 --learning-rate 1e-3 \
    --save-every 100
