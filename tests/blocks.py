from vamp_torch.sampling.block import join
from vamp_torch.sampling.reading import read_blocks
from vamp_torch.scan.arrays import trusted_reader


def block_of(kspace, mask, *trajectory_and_matrix):
    """A batch of single frames."""
    return join(list(read_blocks(trusted_reader(kspace, mask, *trajectory_and_matrix), frames=1)))
