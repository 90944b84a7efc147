"""MRI reconstruction by Damped Denoising Vector AMP.

The public names are those below and those in `__all__` of `operators`, `denoisers`, `solvers`,
`metrics` and `training`. They load on first use, so that the command line starts without torch.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = [
    "Calibration",
    "Contents",
    "DDVAMPPlusPlus",
    "DivergenceWarning",
    "Encoding",
    "Flag",
    "InputError",
    "MultiCoil",
    "NonCartesian",
    "Reconstructor",
    "Result",
    "Scan",
    "ScanWarning",
    "SingleCoil",
    "Step",
    "__version__",
    "calibrate",
    "estimate_maps",
    "estimate_noise_variance",
    "load_denoiser",
    "load_solver",
    "read",
    "reconstruct",
    "save_denoiser",
]
