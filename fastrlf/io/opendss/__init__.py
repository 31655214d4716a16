"""OpenDSS circuits: with all their conductors, or as balanced equivalents.

OpenDSS's own engine parses the script (`script`). `unbalanced` and `equivalent` then ask it for
each element's matrix and settings, and `shapes` for the inputs of a series. `classes` says what
becomes of each class of element.
"""
