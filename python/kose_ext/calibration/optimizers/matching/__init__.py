"""The solver that needs no gradients: it learns p statistics, and matches their means.

A kernel score is least where p statistics have the same mean in the model as in the data. So this
solver scatters parameters over a `design`, keeps the draws in a `pool`, makes `statistics` of them,
regresses their means on the parameters (`surface`), and solves for the match (`equations`). That is
one `stage`, whose errors `measure` works out. A `descent` repeats it from one start, with
`reshaping` and `effort` to plan the next, and `basins` shares the draws among several descents.
"""
