"""What stands behind the public losses.

`arguments` checks a call. `fused` then computes it in one native operation where it can, and
otherwise `composed`, the general form, assembles it from pairwise sums.
"""
