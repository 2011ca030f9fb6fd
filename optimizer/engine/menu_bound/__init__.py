"""A tighter ceiling for large markets: each service is held to one menu, at fixed rents."""
