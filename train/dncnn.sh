#!/usr/bin/env bash
# Made denoisers/dncnn.safetensors.
source "$(dirname "$0")/common.sh"
vamp-torch train "${images[@]}" -o "$output" --network dncnn --depth 8 --width 48 --bins 0,10,20,40,80,500 \
    --on noise --steps 6000 --learning-rate 3e-3
