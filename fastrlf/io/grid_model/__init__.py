"""power-grid-model datasets as networks. Nothing here needs power-grid-model itself."""
