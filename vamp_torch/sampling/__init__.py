"""One module for each kind of sampling. Nothing else asks which kind a block has."""

from collections.abc import Hashable
from typing import Protocol

from torch import Tensor

from vamp_torch.sampling import cartesian, non_cartesian
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.encoding import Encodings
from vamp_torch.settings import Settings


class Sampling(Protocol):
    """What each of those modules offers."""

    COIL_COST: int  # memory for each pixel of a coil's image, relative to a Cartesian scan

    def encodings(self, block: Block, spikes: Tensor, settings: Settings) -> Encodings:
        """Calibrates the slices that need it, and gives an encoding for each group that is solved alike."""

    def suits_joint_solve(self, block: Block) -> Tensor:
        """For each block, whose samples peak near one, whether its frames gain from each other."""

    def distances(self, block: Block) -> Tensor:
        """Of each plane's samples from the centre of k-space, whose edge is at 1."""

    def is_complete(self, block: Block) -> bool:
        """Whether every plane is fully sampled."""

    def batching_key(self, block: Block) -> Hashable:
        """What blocks must share beside their shapes, to be joined with no change to any result."""

    def describe(self, block: Block) -> dict[str, str]:
        """Facts about the first plane, for `info`. There are more once it is calibrated."""


def sampling_of(block: Block) -> Sampling:
    return cartesian if block.trajectory is None else non_cartesian
