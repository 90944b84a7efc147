"""What a user can choose: options, presets and files of tuned settings."""

from vamp_torch.settings.choices import SOLVERS, Settings

__all__ = ["SOLVERS", "Settings"]
