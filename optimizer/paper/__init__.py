"""The methods of Nisha, Nguyen and Bhargava, mended: two MILPs and the single node's closed form.

`kkt`, `duality` and `single_node` each have a `plan(request)`. The paper's symbols are used in the
MILPs only, and `bilevel` has the key to them.
"""
