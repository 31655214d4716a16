"""The kernels of the interior-point method."""
