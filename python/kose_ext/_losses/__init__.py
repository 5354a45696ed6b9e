"""What stands behind the public losses.

`arguments` checks a call. `fused` then computes it in one native operation where it can, and
otherwise `composed` assembles it from `weights` and pairwise sums.
"""
