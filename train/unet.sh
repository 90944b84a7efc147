#!/usr/bin/env bash
# Made denoisers/unet.safetensors: a small plain U-Net is grown into a recurrent one, which learns from the solver.
source "$(dirname "$0")/common.sh"
stem=${output%.safetensors}
train_on_two_ranks() { torchrun --nproc-per-node 2 -m vamp_torch train "$folder" "${held_out[@]}" "$@"; }
train -o "$stem-noise.safetensors" --network unet --width 64,96 --on noise --steps 3500 --learning-rate 3e-3
train -o "$stem-small.safetensors" --start-from "$stem-noise.safetensors" --steps 6000 --learning-rate 1e-3
python "$here/grow.py" "$stem-small.safetensors" "$stem-grown.safetensors"
train -o "$stem-1.safetensors" --start-from "$stem-grown.safetensors" --steps 5300 --learning-rate 1e-3 --seed 1
train -o "$stem-2.safetensors" --start-from "$stem-1.safetensors" --steps 950 --learning-rate 4e-4 --seed 2
train_on_two_ranks -o "$stem-3.safetensors" --start-from "$stem-2.safetensors" --steps 2300 --learning-rate 5e-4 --seed 3
train -o "$stem-4.safetensors" --start-from "$stem-3.safetensors" --steps 2200 --learning-rate 1.5e-4 --seed 4
train_on_two_ranks -o "$stem-5.safetensors" --start-from "$stem-4.safetensors" --steps 1100 --learning-rate 1e-4 --seed 5
python "$here/average.py" "$stem-6.safetensors" "$stem-4.safetensors" "$stem-4.safetensors" "$stem-5.safetensors.run/state.ckpt"

# The last round learns the short solves. Its last twelve states are averaged.
train -o "$stem-7.safetensors" --start-from "$stem-6.safetensors" --steps 6000 --learning-rate 2e-4 --seed 6 --save-every 100 &
state=$stem-7.safetensors.run/state.ckpt
keep_state() { [ ! -f "$state" ] || cp "$state" "$state-$(date -r "$state" +%s).ckpt"; }
while kill -0 $! 2>/dev/null; do keep_state; sleep 1; done
wait $!
keep_state
states=("$state"-*.ckpt)
python "$here/average.py" "$output" "$stem-6.safetensors" "${states[@]: -12}"
