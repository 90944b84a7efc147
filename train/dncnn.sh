#!/usr/bin/env bash
# Made denoisers/dncnn.safetensors.
source "$(dirname "$0")/common.sh"
train -o "$output" --network dncnn --depth 10 --width 64 \
    --bins 0,6,10,15,20,40,80,500 --on noise --steps 20000 --learning-rate 2e-3 --save-every 500
