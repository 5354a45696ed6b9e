"""Sums over pairs of points, for any kernel and in linear memory.

`program` records a user's function for the native code. The rest is the way to any other function,
derivative or device: `distances` makes a tile, `functions` applies the kernel to it, and `tiles`
sums a body over all of them.
"""
