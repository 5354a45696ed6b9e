"""A descent holds the matrix libraries to one thread, and leaves the simulator its own."""

from unittest import mock

from scipy import optimize
from threadpoolctl import threadpool_info, threadpool_limits

import kose_ext as kose
from kose_ext.calibration.calibrate import quiet_fit


def threads():
    return frozenset(a["num_threads"] for a in threadpool_info() if a["user_api"] == "blas")


def test_only_the_optimisers_own_steps_are_limited():
    minimize, inside, between = optimize.minimize, set(), set()
    model = kose.models.Gamma(kose.Parameter(), kose.Parameter())
    gradients = type(model).gradients

    def watched_minimize(*arguments, callback, **options):
        def watch(x):
            between.add(threads())
            callback(x)

        return minimize(*arguments, callback=watch, **options)

    def watched_gradients(*arguments, **options):
        inside.add(threads())
        return gradients(*arguments, **options)

    with (
        threadpool_limits(2, "blas"),
        mock.patch.object(optimize, "minimize", watched_minimize),
        mock.patch.object(type(model), "gradients", watched_gradients),
    ):
        before = threads()
        quiet_fit(model, kose.models.Gamma(3.0, 2.0).sample(200, seed=0), seed=0)
        assert inside == {before} == {threads()}
    assert between == {frozenset(1 for _ in before)}
