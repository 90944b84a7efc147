"""`Scan`: k-space with all that is known about it, from a file, an array or a tensor."""

from vamp_torch.scan.scan import Scan

__all__ = ["Scan"]
