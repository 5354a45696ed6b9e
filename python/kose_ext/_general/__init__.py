"""Sums of any kernel over pairs of points, and the variogram score, in linear memory.

Each has two ways, which `quick` chooses between. A sweep gives first derivatives in eager code. A
composition gives all the rest: `distances` makes a tile by matrix products, `matrices` applies a
kernel's function to it, and `tiles` goes through the pairs, computing each tile again in backward.
"""
