"""The roles of fields, which `Network.from_ppc` needs as well as the readers."""

from fastrlf.network.field_roles import FieldRole, Role, modelled, no_bearing, reported

__all__ = ["FieldRole", "Role", "modelled", "no_bearing", "reported"]
