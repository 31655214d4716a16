"""A drop-in `PowerGridModel`. See docs/power-grid-model.md."""

from fastrlf.adapters.power_grid_model.model import PowerGridModel

__all__ = ["PowerGridModel"]
