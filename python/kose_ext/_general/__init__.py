"""Sums of any kernel over pairs of points, and the variogram score, in linear memory.

They work on one tile of the matrix of pairs at a time, in one of two ways, which `quick.py` chooses
between. The "sweep" makes the value and its first derivatives in one pass, in eager code. The
"composition" is ordinary torch operations, and serves every other derivative and transform. There
`distances.py` makes a tile, `matrices.py` applies the kernel to it, and `tiles.py` loops over the
tiles and computes each again in backward.
"""
