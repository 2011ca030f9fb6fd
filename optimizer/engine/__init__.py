"""The default method: annealing finds plans while branch and bound proves how good they are.

Each compiled kernel stands beside its driver. Kernels allocate nothing: each works in arrays that
its `new_*` function made, and counts time as work on a meter.
"""
