"""The compiled loops. They allocate nothing: each works in arrays that its `new_*` function made.

Names, plans and clocks do not belong here. Time is counted as work on a `Meter`.
"""
