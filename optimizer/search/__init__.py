"""The default method: annealing finds plans while branch and bound proves how good they are.

This package decides what runs when. The arithmetic belongs in `kernels`.
"""
