#!/usr/bin/env bash
# Fine-tunes unet on raw scans and, for as long, on their images. Both are scored on a held-out subject.
# The scans are simulated from open-ms, with 12 coils and a Poisson disc, which unet has never met.
set -euo pipefail
images=${1:?give the folder of training images}/open-ms
work=${2:?give a folder to work in}
sampling=(--pattern poisson --acceleration 8)
seed=0
for file in "$images"/*.nii.gz; do
    vamp-torch simulate "$file" -o "$work/scans/$(basename "$file" .nii.gz).h5" \
        --size 128 --coils 12 --acceleration 1 --snr 25 --phase random --seed $((seed++))
done
cd "$work"
train() { vamp-torch train scans --start-from unet --hold-out '*patient09*' "$@"; }
train -o scans.safetensors "${sampling[@]}" --steps 300 --save-every 50
train -o iterates.safetensors --on iterates --steps 300 --save-every 50

vamp-torch simulate scans/patient09*.h5 -o held-out.h5 "${sampling[@]}" --seed 1
for denoiser in unet {scans,iterates}.safetensors; do
    vamp-torch recon held-out.h5 -o "${denoiser%.*}.h5" --denoiser "$denoiser"
    vamp-torch evaluate "${denoiser%.*}.h5" held-out.h5
done
