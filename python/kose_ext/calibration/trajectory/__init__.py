"""A fit to one draw of the model, such as one epidemic curve.

One draw gives no sandwich covariance, so the uncertainty has to come from the model. `basis` makes
functions of a draw. `posterior` regresses the parameters on those, and keeps the draws whose
predictions are near the data's. `narrowing` repeats that on ever narrower designs. `check` asks
whether the data look like a draw at the result. docs/solvers.md describes the method.
"""
