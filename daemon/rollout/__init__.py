"""From a plan to pods, one service at a time."""
