#!/usr/bin/env bash
# Made denoisers/small-unet.safetensors: a narrow recurrent U-Net that learns from the fast preset's solves.
source "$(dirname "$0")/common.sh"
first=${output%.safetensors}-noise.safetensors
train -o "$first" --network recurrent --width 32,48,80 --on noise --steps 3000 --learning-rate 3e-3 --save-every 1000
train -o "$output" --start-from "$first" --on fast-iterates --steps 7000 --learning-rate 1e-3 --seed 1 --save-every 500
