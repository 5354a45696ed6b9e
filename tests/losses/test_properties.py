"""Invariances that hold whichever algorithm is chosen."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import kose_ext as kose
from kose_ext import reference

KERNELS = st.one_of(
    st.just(kose.Riesz()),
    st.floats(0.2, 2).map(kose.Riesz),
    st.floats(0.3, 5).map(kose.Gaussian),
    st.floats(0.3, 5).map(kose.Laplacian),
)


@st.composite
def samples(draw, widths=(1, 1, 2, 3, 6, 11, 40)):
    """Multiples of 1/8, so that ties are common and shifts exact."""
    batch, most = draw(st.sampled_from([(1, 300), (2, 70), (18, 12)]))
    d, sizes = draw(st.sampled_from(widths)), [draw(st.integers(2, most)) for _ in range(2)]
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    return [(8 * torch.randn(batch, n, d, generator=generator)).round().double() / 8 for n in sizes]


def results(y, x, kernel, loss=kose.mmd2, **options):
    y, x = y.clone().requires_grad_(), x.clone().requires_grad_()
    values = loss(y, x, kernel, reduction="none", **options)
    return values, *torch.autograd.grad(values, (y, x), torch.arange(1.0, len(y) + 1).to(y))


def same(first, second):
    assert_close(first, second, rtol=1e-10, atol=1e-11)


@given(samples(), KERNELS, st.floats(0, 1))
def test_agreement_with_the_reference(points, kernel, unbiased):
    for name in "mmd2", "kernel_score":
        same(
            *(
                results(*points, kernel, getattr(k, name), unbiased=unbiased)
                for k in (kose, reference)
            )
        )


@given(samples(), KERNELS)
def test_permutation(points, kernel):
    y, x = points
    order = torch.randperm(y.shape[1])
    value, by_y, by_x = results(y, x, kernel)
    same(results(y[:, order], x.flip(1), kernel), (value, by_y[:, order], by_x.flip(1)))
    same(results(x, y, kernel), (value, by_x, by_y))


@given(samples(), KERNELS, st.integers(-(2**30), 2**30))
def test_shift(points, kernel, shift):
    same(results(*(each + shift for each in points), kernel), results(*points, kernel))


@given(samples(), KERNELS, st.integers(-60, 60))
def test_scale(points, kernel, power):
    scale, riesz = 2.0**power, isinstance(kernel, kose.Riesz)
    scaled = kernel if riesz else type(kernel)(kernel.bandwidth * scale)
    factor = scale**kernel.beta if riesz else 1
    value, by_y, by_x = results(*(each * scale for each in points), scaled)
    same((value / factor, by_y * scale / factor, by_x * scale / factor), results(*points, kernel))


@given(samples(widths=[1]), KERNELS, st.sampled_from([1, 4, 20]))
def test_the_sorted_narrow_and_wide_paths_agree(points, kernel, extra):
    value, by_y, by_x = results(*(torch.nn.functional.pad(p, (0, extra)) for p in points), kernel)
    same((value, by_y[..., :1], by_x[..., :1]), results(*points, kernel))


@given(samples(), KERNELS)
def test_a_whole_weight_is_that_many_copies(points, kernel):
    y, x = points
    counts = torch.randint(1, 4, (y.shape[1],))
    weighted = kose.mmd2(y, x, kernel, unbiased=False, x_weights=counts)
    same(weighted, kose.mmd2(y.repeat_interleave(counts, 1), x, kernel, unbiased=False))


@given(samples(), KERNELS)
def test_omitting_is_removing(points, kernel):
    y, x = points
    holed = torch.cat([torch.full_like(y[:, :1], torch.nan), y], 1)
    value, by_y, by_x = results(holed, x, kernel, nan_policy="omit")
    same((value, by_y[:, 1:], by_x), results(y, x, kernel))
    assert not by_y[:, 0].any()
