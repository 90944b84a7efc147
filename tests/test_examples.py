"""Runs each script of `examples` at a small size."""

import ast
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import vamp_torch
from tests.io.builders import centred_fft, write_hdf5

FOLDER = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Gives the script's variables, and the last score in dB of each line that has one."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(FOLDER)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        variables = runpy.run_path(str(FOLDER / f"{name}.py"))
        lines = re.findall(r"([\w+-]+): .* (\S+) dB", capsys.readouterr().out)
        return variables, {label: float(value) for label, value in lines}

    return run


@pytest.fixture
def full_scan(head, tmp_path):
    return write_hdf5(tmp_path / "full.h5", kspace=centred_fft(head[:, ::2, 8:56:2].numpy()))


def test_a_scan_becomes_dicom(example, full_scan, head):
    variables, _ = example("scan_to_dicom", "--size", 32)
    assert vamp_torch.metrics.nmse(vamp_torch.read("images.dcm").image, variables["head"](32)) < 0.02
    example("scan_to_dicom", full_scan)
    assert vamp_torch.metrics.nmse(vamp_torch.read("images.dcm").image, head[:, ::2, 8:56:2]) < 1e-6


def test_a_cine_gains_from_its_other_frames(example):
    _, psnr = example("cine", "--size", 32, "--frames", 6)
    assert psnr["joint"] > psnr["alone"] + 0.5
    assert vamp_torch.read("cine.nii.gz").image.shape == (6, 32, 32)


def test_an_inversion_recovery_is_found_in_its_subspace(example):
    variables, psnr = example("inversion_recovery", "--size", 48)
    image, truth = variables["image"], variables["truth"]
    assert psnr["subspace"] > psnr["alone"] + 2 and vamp_torch.metrics.nmse(image, truth) < 0.01
    # The last frame has recovered, so it gives the phase against which the first ones are negative.
    signed = (image * image[-1].sgn().conj()).real
    assert (signed - truth).norm() < 0.1 * truth.norm()


def test_simultaneous_slices_are_separated(example):
    variables, psnr = example("simultaneous_slices", "--size", 48)
    assert psnr["dd-vamp++"] > psnr["cg-sense"] + 4
    for image, truth in zip(variables["image"], variables["truth"], strict=True):
        assert vamp_torch.metrics.nmse(image, truth) < 0.005


def test_the_curves_are_drawn(example, full_scan):
    _, nmse = example("convergence", "--size", 32, "--iterations", 4)
    assert len(nmse) == 4 and min(nmse, key=nmse.get) == "DD-VAMP++"
    assert np.asarray(Image.open("convergence.png")).std() > 0
    variables, _ = example("convergence", full_scan, "--rows", "--iterations", 1)
    assert variables["kspace"].any(-1).sum() == 11


def test_the_trained_dncnn_beats_zero_filling(example):
    _, psnr = example("train_dncnn", "--size", 32, "--steps", 400)
    assert psnr["trained"] > psnr["zero-filled"] + 0.5


def test_unrolling_improves_the_denoiser(example):
    _, psnr = example("unrolling", "--size", 24, "--steps", 30)
    assert psnr["trained"] > psnr["untrained"] + 1


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda script: script.name)
def test_only_public_names_are_used_and_the_manual_lists_the_script(script):
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("vamp_torch"):
            assert {each.name for each in node.names} <= set(import_module(node.module).__all__)
    assert script.name in (FOLDER.parent / "docs" / "examples.md").read_text()
