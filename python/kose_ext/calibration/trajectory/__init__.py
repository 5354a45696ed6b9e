"""A fit to one draw of the model, such as one epidemic curve.

With one draw there is no sandwich, so the spread has to come from the model. A `posterior` comes
from regressing the parameters on a `basis` of functions of a draw, and keeping the draws whose
predictions are near the data's. `narrowing` repeats that on narrower designs. `check` asks
whether the data look like a draw at the result.
"""
