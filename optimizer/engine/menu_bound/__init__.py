"""A tighter bound for large markets: each service is held to one menu, at fixed dual prices."""
