"""The solver that needs no gradients. It learns p statistics, and matches their means.

At the minimum of a kernel score, p statistics have the same mean in the model as in the data.
docs/solvers.md describes the method. Its parts are:

- `design`: the cloud of parameter values at which to simulate;
- `pool`: the draws made so far;
- `statistics`: what is matched, learned from those draws;
- `surface`: the statistics' means as a function of the parameters;
- `equations`: the parameters at which those means equal the data's;
- `stage`: one round of all that, whose errors `measure` works out;
- `descent`: stages from one start, with `reshaping` and `effort` to plan each next one;
- `basins`: several descents, which share the draws.
"""
