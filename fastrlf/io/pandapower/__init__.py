"""pandapower nets as networks, from their public tables. Nothing here needs pandapower itself."""
