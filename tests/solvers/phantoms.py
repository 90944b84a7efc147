"""Small simulated scans, and the checks that every solver must pass on them."""

import torch

from vamp_torch.operators import MultiCoil, SingleCoil


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def phantom(shape, *, real=False, batch=1):
    """Overlapping rectangles, each of one value."""
    generator = seeded()
    images = torch.zeros(batch, *shape, dtype=torch.complex64)
    for image in images:
        for top, left, height, width, value, phase in torch.rand(12, 6, generator=generator):
            rows = slice(int(0.6 * top * shape[0]), int((0.6 * top + 0.4 * height) * shape[0]) + 2)
            columns = slice(int(0.6 * left * shape[1]), int((0.6 * left + 0.4 * width) * shape[1]) + 2)
            image[rows, columns] += value * (1 if real else torch.exp(1j * phase))
    return images.real.contiguous() if real else images


def cartesian(mask, shape, *, coils=1, real=False):
    if coils == 1:
        return SingleCoil(mask, real=real)
    rows, columns = torch.linspace(-1, 1, shape[0])[:, None], torch.linspace(-1, 1, shape[1])
    angles = torch.arange(coils)[:, None, None] * 2 * torch.pi / coils
    maps = torch.exp((1 + 1j) * (rows * angles.sin() + columns * angles.cos()))
    return MultiCoil(mask, maps / maps.abs().square().sum(0).sqrt(), real=real)


def measure(operator, images, variance):
    data = operator(images)
    return data + variance**0.5 * torch.randn(data.shape, dtype=data.dtype, generator=seeded(1))


def nmse_db(images, truth):
    return 20 * ((images - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)).log10()


def check_items_are_independent(solver, masks, *, real):
    """The first item alone, then in other units beside another image, mask and an empty item."""
    kspace = measure(SingleCoil(masks), phantom(masks.shape[1:], real=real, batch=2), 1e-4)
    alone = solver(kspace[:1], SingleCoil(masks[0], real=real))
    order, units = [1, 0, 0, 0], torch.tensor([1, 1e-7, 1e5, 0])[:, None, None]
    together = solver(units * kspace[order], SingleCoil(masks[order], real=real))
    assert (nmse_db(together[1:3] / units[1:3], alone) < -50).all()
    assert not together[3].any()


def check_runs_without_the_host(solver, operator, shape):
    """A meta tensor has no values, so reading one, or shaping a result by one, fails."""
    kspace = operator(phantom(shape, batch=2)).to("meta")
    states = list(solver.to("meta").iterate(kspace, operator.to("meta")))
    assert len(states) == solver.iterations
    assert states[-1].image.is_meta
    assert states[-1].image.shape == (2, *shape)
