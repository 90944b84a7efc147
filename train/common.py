"""What the recipes in Python share."""

from pathlib import Path
from typing import Any

from vamp_torch.cli.allocator import keep_freed_memory
from vamp_torch.devices import choose_device, choose_dtype

_SERIES = ["cine_scd0301", "perfusion_breast", "echoes_rat4month"]
HELD_OUT = [f"*{name}*" for name in Path(__file__).with_name("held_out.txt").read_text().split() + _SERIES]
TRAINER: dict[str, Any] = {
    "devices": 1,
    "gradient_clip_val": 1.0,
    "precision": "bf16-mixed" if choose_dtype("auto", choose_device()).itemsize == 2 else "32-true",
}
keep_freed_memory()
