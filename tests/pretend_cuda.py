"""CUDA devices that compute on the host, and refuse what real ones would. This changes torch for good.

Run as a script, it takes scans through two such devices, and fails if an image differs from the CPU's.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import vamp_torch
from tests.solvers.phantoms import nmse_db
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.simulation.scans import simulate, square_at_resolution

_MAY_MIX_WITH_THE_HOST = ("copy_", "index", "index_put_")


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host, index):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = cls._make_wrapper_subclass(cls, host.shape, device=torch.device("cuda", index), **layout)
        tensor.host = host.resolve_conj().resolve_neg()
        return tensor

    def tolist(self):
        return self.host.tolist()

    def numpy(self, *, force):
        return self.host.numpy(force=force)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        name, kwargs = operation.overloadpacket.__name__, dict(kwargs or {})
        inputs = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        gpus = {each.device for each in inputs if isinstance(each, cls)}
        if gpus:
            _refuse_what_cuda_would(operation, name, inputs, gpus)
        home = kwargs.get("device") or (gpus.pop() if gpus else None)
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        host_args, kwargs = tree_map_only(cls, lambda each: each.host, (args, kwargs))
        outputs = operation(*host_args, **kwargs)
        if name.endswith("_") and not name.startswith("__"):
            return args[0]
        if home is None or home.type != "cuda":
            return outputs
        return tree_map_only(torch.Tensor, lambda each: cls(each, home.index or 0), outputs)


def _refuse_what_cuda_would(operation, name, inputs, gpus):
    on_host = [each for each in inputs if not isinstance(each, OnGpu) and each.ndim]
    assert len(gpus) == 1 and (not on_host or name in _MAY_MIX_WITH_THE_HOST), f"{name} mixes devices"
    assert name != "_linalg_eigh" or inputs[0].dtype != torch.complex64, "complex64 eigh can be wrong"
    assert name != "int16_convolution", "int16 is for the CPU"
    is_median = str(operation) in ("aten.median.dim", "aten.nanmedian.dim")
    assert not (is_median and torch.are_deterministic_algorithms_enabled()), "a median is not deterministic"


class _Factories(TorchDispatchMode):
    """Sees `torch.zeros(device="cuda")` too, which has no tensor to dispatch on."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return OnGpu.__torch_dispatch__(operation, types, args, kwargs)


def pretend():
    torch._C._ensureCUDADeviceGuardSet()
    torch._C._set_only_lift_cpu_tensors(True)
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    answers = {"_lazy_init": None, "is_available": True, "mem_get_info": (2**34, 2**34)}
    for name, answer in (answers | {"memory_reserved": 0, "memory_allocated": 0}).items():
        setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    return _Factories()


if __name__ == "__main__":
    denoiser = vamp_torch.load_denoiser("small-unet", precision="fp32")
    solve = vamp_torch.Reconstructor(denoiser=denoiser, iterations=3)
    scans = [
        simulate(square_at_resolution(head_slice(), 32), coils=coils, acceleration=2) for coils in (1, 4)
    ]
    radial = simulate(square_at_resolution(head_slice(), 16), coils=2, pattern="radial", acceleration=1)
    expected = [solve(scan.kspace, scan.mask).image for scan in scans]
    torch.use_deterministic_algorithms(True)
    with pretend():
        for device, index in (("cuda:0", 0), ("cuda:1", 1), ("cuda:0", 1)):
            image = solve(scans[index].kspace.to(device), scans[index].mask).image
            assert str(image.device) == device
            assert nmse_db(image.cpu(), expected[index]) < -60
        noisy = torch.rand(1, 16, 16, dtype=torch.complex64)  # as from a function that closes over it
        assert nmse_db(denoiser(noisy.to("cuda:1"), 0.1).cpu(), denoiser(noisy, 0.1)) < -60
        edited = vamp_torch.Scan(radial.kspace.to("cuda:1"), trajectory=radial.trajectory, matrix=16)
        edited.trajectory, edited.reference = edited.trajectory.cpu(), edited.kspace.cpu()
        edited = edited.undersample(edited.mask)
        assert edited.trajectory.device == edited.reference.device == edited.device
    assert all(weight.is_cpu for weight in denoiser.parameters())
