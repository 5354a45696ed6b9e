"""The Lindley recursion and the fused queue, on every backend, against their twins."""

import numpy as np
import pytest
import torch

import kose_ext as kose
import twins
from kose_ext._ops import stepwise
from kose_ext._ops.dispatch import backend_for
from kose_ext._ops.problems import TABULATED, Input, Paths
from kose_ext.models import Constant, Exponential, Gamma, LogNormal, Uniform, Weibull

UNKNOWN = kose.Parameter()
POINTS = np.array([[0.7, 1.5], [1.3, 2.0], [0.9, 1.1]])
INPUTS = [
    Exponential(UNKNOWN),
    Gamma(0.5, UNKNOWN),
    Gamma(UNKNOWN, UNKNOWN),
    Uniform(UNKNOWN, UNKNOWN),
    Weibull(UNKNOWN, 0.8),
    Constant(UNKNOWN),
    LogNormal(UNKNOWN, UNKNOWN),
    Exponential(0.4),
]


def source(k, tangents=True):
    return INPUTS[k % len(INPUTS)]._input(POINTS, tangents, torch.device("cpu"), torch.float64)


@pytest.mark.parametrize("dtype", twins.DTYPES)
@pytest.mark.parametrize("servers", [1, 2, 5])
def test_lindley_and_its_derivatives(each_backend, dtype, servers):
    for rows, length in (1, 1), (3, 15), (17, 33), (35, 131):
        twins.check_lindley(backend_for(each_backend), rows, length, servers, dtype, each_backend)


@pytest.mark.parametrize("shape", [(1, 1024), (3, 2047), (1, 4096), (2, 4097), (1, 100_003)])
def test_long_rows_are_cut_into_stretches(device, shape):
    twins.check_long_lindley(backend_for(device), *shape, device)


def test_threads_do_not_change_a_long_row():
    service, gaps = torch.rand(2, 1, 300_000)
    before, found = torch.get_num_threads(), []
    for threads in 1, 2, 5:
        torch.set_num_threads(threads)
        found.append(torch.func.jvp(kose.lindley, (service, gaps), (gaps, service)))
    torch.set_num_threads(before)
    torch.testing.assert_close(found[1:], found[:1] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("k", range(len(INPUTS)))
@pytest.mark.parametrize(("servers", "keep_waits"), [(1, False), (1, True), (3, False), (2, True)])
def test_the_fused_queue(each_backend, k, servers, keep_waits):
    paths = Paths(19 + k, k, 9, servers, keep_waits, 2**45 + k)
    twins.check_queue(backend_for(each_backend), paths, source(k), source(k + 1), each_backend)


@pytest.mark.parametrize("impatient", [False, True])
@pytest.mark.parametrize(("most", "keep_waits"), [(1, False), (1, True), (4, False), (3, True)])
def test_the_fused_queue_by_row(each_backend, most, keep_waits, impatient):
    backend = backend_for(each_backend)
    twins.check_queue_by_row(backend, 37 + most, most, keep_waits, impatient, each_backend)


def test_the_fused_queue_without_tangents(each_backend):
    paths = Paths(33, 3, 8, 1, False, 1)
    twins.check_queue(
        backend_for(each_backend), paths, source(2, False), source(6, False), each_backend
    )


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers that the authors of Philox publish
        ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_philox(counter, key, expected):
    assert [word.item() for word in stepwise.philox(list(torch.tensor(counter)), key)] == expected


@pytest.mark.parametrize(
    ("paths", "arrival"),
    [
        (Paths(0, 0, 1, 1, False, 0), None),
        (Paths(1, -1, 1, 1, False, 0), None),
        (Paths(1, 0, 0, 1, True, 0), None),
        (Paths(1, 0, 1, 0, False, 0), None),
        (Paths(2**31, 0, 1, 1, False, 0), None),
        (None, Input(TABULATED, torch.ones(3, 2))),
        (None, Input(TABULATED, torch.ones(3, 2), torch.ones(1, 2, 100, 4))),
        (None, Input(TABULATED, torch.ones(3, 2), torch.ones(2, 2, 264, 4))),
        (Paths(1, 0, 1, 2, False, 0, torch.tensor([1, 3])), None),
        (Paths(1, 0, 1, 2, False, 0, torch.tensor([0, 1])), None),
        (Paths(1, 0, 1, 2, False, 0, torch.tensor([])), None),
        (None, Input(0, torch.ones(3, 0, 2))),
        (
            None,
            Input(
                TABULATED,
                torch.ones(3, 2, 2),
                torch.ones(2, 2, 264, 4),
                False,
                torch.tensor([0, 2]),
            ),
        ),
        (
            None,
            Input(
                TABULATED, torch.ones(3, 2, 2), torch.ones(2, 2, 264, 4), False, torch.tensor([0])
            ),
        ),
        (None, Input(7, torch.ones(3, 2))),
        (None, Input(0, torch.ones(2, 2))),
        (None, Input(0, torch.ones(3, 4))),
    ],
)
def test_a_queue_that_does_not_fit_never_reaches_the_native_code(paths, arrival):
    good = Input(0, torch.ones(3, 2))
    with pytest.raises(ValueError, match=r"\w"):
        backend_for(torch.device("cpu")).simulate_queue(
            paths or Paths(1, 0, 1, 1, False, 0), arrival or good, good
        )
