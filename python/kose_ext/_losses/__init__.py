"""What stands behind the public losses.

`arguments` checks a call, and `route` chooses how to compute it. `fused` does that in one native
operation, and `general` assembles it from pairwise sums or from tiles. `eager` skips both steps for
a repeated call.
"""
