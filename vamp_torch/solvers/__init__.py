"""Solvers: `nn.Module`s that iterate on batches, with every scalar kept per item."""

from vamp_torch.solvers.amp import AMP, BM3DAMPMRI, DAMP
from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.cg_sense import CGSense
from vamp_torch.solvers.dd_vamp import DDVAMP, DVAMP
from vamp_torch.solvers.dd_vamp_plus_plus import DDVAMPPlusPlus
from vamp_torch.solvers.l1_wavelet import L1Wavelet
from vamp_torch.solvers.pnp_admm import PnPADMM
from vamp_torch.solvers.pnp_admm_pr import PnPADMMPR
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState
from vamp_torch.solvers.vd_amp import VDAMP
from vamp_torch.solvers.zero_filled import ZeroFilled

__all__ = [
    "AMP",
    "BM3DAMPMRI",
    "DAMP",
    "DDVAMP",
    "DVAMP",
    "VDAMP",
    "CGSense",
    "DDVAMPPlusPlus",
    "L1Wavelet",
    "PnPADMM",
    "PnPADMMPR",
    "Problem",
    "Solver",
    "State",
    "VAMPState",
    "ZeroFilled",
]
