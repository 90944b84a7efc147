"""Forward models, each with its own linear stage, and sampling masks."""

from vamp_torch.operators.base import Operator, Spectrum
from vamp_torch.operators.deepinverse import DeepInverseOperator
from vamp_torch.operators.dense import DenseMatrix
from vamp_torch.operators.masks import line_mask, point_mask
from vamp_torch.operators.multi_coil import MultiCoil
from vamp_torch.operators.non_cartesian import NonCartesian
from vamp_torch.operators.series import Series
from vamp_torch.operators.single_coil import SingleCoil
from vamp_torch.operators.temporal_basis import TemporalBasis

__all__ = [
    "DeepInverseOperator",
    "DenseMatrix",
    "MultiCoil",
    "NonCartesian",
    "Operator",
    "Series",
    "SingleCoil",
    "Spectrum",
    "TemporalBasis",
    "line_mask",
    "point_mask",
]
