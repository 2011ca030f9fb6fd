"""A trace as an environment to step through, with our policy or any other."""
