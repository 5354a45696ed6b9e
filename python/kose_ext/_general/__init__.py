"""Sums of any kernel over pairs of points, in plain torch and linear memory.

`distances` gives a tile of squared distances by matrix products, `matrices` applies a kernel's
function to it, and `tiles` goes through the pairs, computing each tile again in backward.
"""
