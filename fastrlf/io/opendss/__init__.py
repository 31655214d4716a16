"""OpenDSS circuits, as their balanced single-phase equivalents."""
