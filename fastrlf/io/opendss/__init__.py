"""OpenDSS circuits: with all their conductors, or as balanced equivalents."""
