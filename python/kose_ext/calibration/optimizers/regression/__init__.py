"""Regression on the parameters: the optimiser for slow simulators, and for whole numbers.

`evolution` searches. `race` shares the draws among the `track`s that start from what it finds. A
track simulates on a `design`, and each `stage` of it fits a surface to all the draws nearby.
"""
