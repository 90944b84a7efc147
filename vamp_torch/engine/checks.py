"""The check stage: which planes went wrong, and what to tell the user about them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from vamp_torch.batch import energy
from vamp_torch.calibration.levels import outermost
from vamp_torch.flags import Flag, listed
from vamp_torch.operators import MultiCoil
from vamp_torch.sampling.block import Prepared
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.settings import Settings
from vamp_torch.settings.presets import PRESETS
from vamp_torch.solvers import Problem

_LEAST_SHARE = 1 / 13  # with one coil, and half of that with four or more
# A frame with a quarter of the others' samples is mostly made up of them. Full reference frames do not count.
_BROKEN_OFF, _USUAL_SHARE = 0.25, 0.2
_OUTER_SHARE = 0.5
# Noise is neither quite white nor exactly known, and in a plane of air it is all that there is to explain.
_NOISE_MARGIN, _DEVIATIONS = 1.25, 4
# Sound maps leave the innermost samples up to about five times the misfit of the outer ones.
_INNER_SHARE, _CENTRAL_MISFIT = 0.1, 6
_HARMLESS = 1e-3  # of the samples' energy
_FAR_TOO_HIGH = 100  # times the data's own estimate, which is an upper bound


def calibration_flags(block: Prepared, *, is_solved: bool) -> Tensor:
    """The `Flag` bits that each plane has before any solve."""
    flags = Flag.spikes.value * block.has_spikes.flatten()
    if is_solved and any(are_unreliable := [model.is_unreliable for model in block.models]):
        return flags + Flag.unreliable_maps.value * block.per_plane(flags.new_tensor(are_unreliable))
    return flags


def solution_flags(encoding: Encoding, problem: Problem, residual: Tensor, diverged: Tensor) -> Tensor:
    """The other bits. `problem` has an item for each plane."""
    allowed: Tensor | float = encoding.model_error
    if encoding.noise_variance is not None:
        # A short solve blurs less under a level that is far too high, but its image is still spoilt.
        is_far_too_high = encoding.noise_variance > _FAR_TOO_HIGH * problem.noise_variance
        allowed = torch.where(is_far_too_high, allowed / 2, allowed)
    measured = problem.operator.measured(problem.y)
    outer = outermost(measured, _OUTER_SHARE, problem.operator.sample_distances(problem.y))
    # What noise as strong as the outer misfit would leave.
    noise = torch.maximum(energy(residual * outer) / _OUTER_SHARE, problem.samples / problem.gamma_w)
    # A frame that misses the centre of k-space, or whose signal is nulled, is judged beside the others.
    signal = energy(problem.y).view(-1, encoding.frames)
    signal = signal.maximum(signal.mean(1, keepdim=True)).flatten()
    margin = _NOISE_MARGIN + _DEVIATIONS * (_OUTER_SHARE * problem.samples).clamp(min=1).rsqrt()
    unexplained = (energy(residual) - margin * noise > allowed * signal) & ~diverged
    wrong_maps = _do_not_fit(problem, residual, noise, signal) & ~(unexplained | diverged)
    share = (
        encoding.share if encoding.pooled_share is None else (encoding.share * encoding.pooled_share).sqrt()
    )
    shares = encoding.share.view(-1, encoding.frames)
    broke_off = (shares < _BROKEN_OFF * shares.clamp(max=_USUAL_SHARE).mean(1, keepdim=True)).flatten()
    is_sparse = share * encoding.coil_counts.clamp(max=4).sqrt() < _LEAST_SHARE
    too_few = (is_sparse | broke_off) & (energy(problem.y) > 0)
    found = {
        Flag.diverged: diverged,
        Flag.unexplained_samples: unexplained,
        Flag.too_few_samples: too_few,
        Flag.unreliable_maps: wrong_maps,
    }
    return torch.stack([flag.value * has_it for flag, has_it in found.items()]).sum(0)


def _do_not_fit(problem: Problem, residual: Tensor, noise: Tensor, signal: Tensor) -> Tensor:
    """Whether Cartesian maps leave a misfit at the centre of k-space, which no image can take away."""
    operator = problem.operator
    if not isinstance(operator, MultiCoil):
        return torch.zeros_like(noise, dtype=torch.bool)
    measured = operator.measured(residual)
    inner = measured & ~outermost(measured, 1 - _INNER_SHARE, operator.sample_distances(residual))
    limit = _CENTRAL_MISFIT * _INNER_SHARE * noise + _HARMLESS * signal
    if not (is_high := energy(residual * inner) > limit).any():
        return is_high
    # The solver may have left that misfit on purpose.
    backprojection = operator.adjoint(residual)
    change = operator.linear_stage(torch.zeros_like(backprojection), 1e-3 * problem.gain, backprojection)
    return is_high & (energy((residual - operator(change)) * inner) > limit)


def flag_messages(by_flag: Mapping[str, Sequence[int]], record: Mapping[str, Any]) -> Iterator[str]:
    """What each flag means for its planes, with a remedy that the recorded settings do not use already."""
    for name, planes in by_flag.items():
        slices = f"slices {listed(planes)}"
        if name == Flag.diverged.name:
            yield (
                f"{record.get('solver')} diverged on {slices}, which are left zero-filled. "
                f"{_steadier(record)}"
            )
        elif name == Flag.unexplained_samples.name:
            given = {
                "the given maps": "maps" in record.get("files", ()),
                "--real": record.get("real"),
                "--noise-variance": record.get("noise_variance"),
            }
            suspects = [name for name, is_given in given.items() if is_given]
            yield (
                f"The image does not explain the samples of {slices}. "
                f"Check {' and '.join([*suspects, 'the axes'])}. Motion can also cause this."
            )
        elif name == Flag.spikes.name:
            yield (
                f"In {slices}, spikes were found and left out. "
                "Look for stripes, and have the scanner checked."
            )
        elif name == Flag.too_few_samples.name:
            yield (
                f"There are too few samples in {slices} to expect a gain on zero-filling. "
                "Do not trust the detail in these images."
            )
        elif name == Flag.unreliable_maps.name:
            remedy = "Give a calibration scan with --reference, or the maps with --maps."
            yield (
                f"The sensitivity maps of {slices} may cause ghosts, because they do not fit the samples, "
                "there are too few calibration lines, or the frames differ too much to share them. "
                + (
                    "Check the given maps, or leave them out."
                    if "maps" in record.get("files", ())
                    else remedy
                )
            )


def phase_warnings(settings: Settings, coils: int, *, has_maps: bool) -> tuple[str, ...]:
    """What to tell a user who asks for the phase."""
    if coils == 1 or has_maps or settings.solver_class.fills_gaps:
        return ()
    return (
        "This solver estimates no sensitivity maps, so the phase is that of one virtual coil. "
        "Use another solver, or give the maps.",
    )


def _steadier(record: Mapping[str, Any]) -> str:
    if "maps" in record.get("files", ()):
        return "Check the given maps, or leave them out."
    if record.get("solver") != "dd-vamp++":
        return "Use --solver dd-vamp++."
    default = PRESETS["quality"]
    is_shipped = str(record.get("denoiser")).startswith(f"{default.denoiser}@")
    if not is_shipped or record.get("options") != default.solvers["dd-vamp++"]:
        return "Use the default preset, options and denoiser."
    return "Check the input with `vamp-torch info`, or try --solver l1-wavelet."
