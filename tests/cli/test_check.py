import contextlib
import itertools
from unittest import mock

import pytest
import torch

import kose_ext as kose
from kose_ext._ops import dispatch, driver
from kose_ext._ops.portable import Portable
from kose_ext._speed import formulas, report
from kose_ext._speed.cases import Case, cases
from kose_ext.cli import check, main

CPU = torch.device("cpu")
SMALL = Case("small", ((300, 3), (200, 3)), kose.energy_score, (formulas.broadcast(None),))


def rows(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]


@pytest.fixture
def quick(monkeypatch):
    """One small trial of each kind."""
    every = check.small_trials

    def few(device, thorough, shares_median):
        return (each for each in every(device, False, shares_median) if each.name != "tiles")

    monkeypatch.setattr(check, "small_trials", few)
    large = check.large_trials
    monkeypatch.setattr(check, "large_trials", lambda device: itertools.islice(large(device), 1))
    monkeypatch.setattr(check, "cases", lambda device: [SMALL])
    monkeypatch.setattr(report, "_ROUNDS", 1)
    monkeypatch.setattr(report, "_TURN", 0.01)
    monkeypatch.setattr(report, "_COPIED", 1000)
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda formula: compile(formula, backend="aot_eager"))


def test_the_report_has_errors_times_and_versions(device, quick, monkeypatch, capsys):
    monkeypatch.setattr(driver, "version", lambda: (13, 1))
    assert main(["check", "--device", device.type]) == 0
    text = capsys.readouterr().out
    assert text.endswith("All checks passed.\n")
    assert ("No CUDA kernel is checked" in text) == (device.type == "cpu")
    assert "a driver for CUDA 13.1" in text
    assert (f"nvcc {kose.build_info()['nvcc']}" in text) == kose.build_info()["cuda"]
    judged, timed = (row for row in rows(text) if row[0] == "small")
    assert 0 < float(judged[1]) < 1e-5
    assert judged[2:] == ["ok", "ok", "not tried" if device.type == "cpu" else "ok"]
    cells = dict(zip(report.SPEED_TITLES, timed, strict=True))
    ours, *others = (float(cells[name]) for name in ("Ours, ms", "Eager torch", "Compiled torch"))
    assert float(cells["Speed-up"]) == pytest.approx(min(others) / ours, rel=0.02, abs=0.01)
    moved = 4 * (2 * 300 * 3 + 200 * 3 + 1)
    assert float(cells["GB/s"]) == pytest.approx(moved / ours / 1e6, rel=0.02)
    assert cells["KeOps"] == ""


def test_a_wrong_loss_fails_and_is_not_timed(quick, monkeypatch, capsys):
    wrong = SMALL._replace(name="wrong", ours=lambda y, x: 1.01 * kose.energy_score(y, x))
    monkeypatch.setattr(check, "cases", lambda device: [wrong, SMALL])
    assert main(["check", "--device", "cpu"]) == 1
    found = rows(capsys.readouterr().out)
    assert [row[2] for row in found if row[0] == "wrong"] == ["WRONG"]
    assert sum(row[0] == "small" for row in found) == 2


def test_a_peer_that_cannot_run_is_marked_and_keops_is_used_if_present(quick, monkeypatch, capsys):
    def keops():
        print("Compiling")
        return formulas.cdist(None)

    monkeypatch.setattr(torch, "compile", mock.Mock(side_effect=OSError("no compiler")))
    monkeypatch.setattr(report, "has_keops", lambda: True)
    _, eager, compiled, theirs, *_ = report.speeds(SMALL._replace(keops=keops), CPU)
    assert compiled == "failed"
    assert min(float(eager), float(theirs)) > 0
    printed = capsys.readouterr()
    assert not printed.out
    assert "no compiler" in printed.err


def test_memory_is_measured(quick, device):
    def hungry(y, x):
        return kose.energy_score(y, x) + 0 * y.new_ones(25_000_000).sum()

    *_, ours, theirs, _ = report.speeds(SMALL._replace(ours=hungry), device)
    if not ours:
        pytest.skip("this system does not tell a process's peak memory")
    assert 95 < float(ours) < 120
    assert float(theirs) < 50


@pytest.mark.parametrize("reads_back", [False, True])
def test_a_graph_is_judged_on_values_that_it_was_not_captured_on(monkeypatch, reads_back):
    """A traced function stands in for a CUDA graph. Both keep whatever the host read."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def loss(y, x):
        scale = y.detach().abs().sum().sign()
        return formulas.broadcast(None)(y, x) * (scale.item() if reads_back else scale)

    graph, real = mock.Mock(), report.steps.step_of

    def step_of(each, both):
        def step(*inputs):
            results = real(each, both)(*inputs)
            if graph.capturing is True:
                graph.capturing = False
                traced = make_fx(real(each, both), _error_on_data_dependent_ops=False)(*inputs)
                graph.replay = lambda: torch._foreach_copy_(results, traced(*inputs))
            return results

        return step

    def capture(given):
        given.capturing = True
        return contextlib.nullcontext()

    monkeypatch.setattr(report, "has_graphs", lambda device: True)
    monkeypatch.setattr(report.steps, "step_of", step_of)
    stand_ins = {"CUDAGraph": lambda: graph, "graph": capture, "current_stream": lambda: None}
    with mock.patch.multiple(torch.cuda, stream=contextlib.nullcontext, **stand_ins):
        verdicts = report.errors(SMALL._replace(ours=loss), CPU)[1:]
    assert verdicts == ["ok", "ok", "WRONG" if reads_back else "ok"]


@pytest.mark.parametrize("name", [case.name for case in cases(CPU)])
def test_each_loss_agrees_with_every_formula_that_it_is_timed_beside(name):
    case = next(each for each in cases(CPU) if each.name == name)
    shapes = [[min(k, 40) if k > 400 or k == 200 else k for k in each] for each in case.shapes]
    if "MMD²" in name:  # the bandwidths suit the points' length
        shapes = [(40, 2048)] * 2
    inputs = case._replace(shapes=shapes).inputs(CPU)
    results = report.steps.step_of(case.ours, case.both)(*(each.double() for each in inputs))
    for formula in case.formulas:
        expected = report.steps.step_of(formula, case.both)(*(each.double() for each in inputs))
        assert report.steps.error(results, expected) < 1e-4


def test_each_kind_of_fault_is_reported_and_the_rest_still_run(quick, monkeypatch, capsys):
    class Faulty(Portable):
        calls = 0

        def contraction(self, *arguments):
            return [1.01 * each for each in super().contraction(*arguments)]

        def curvature(self, *arguments):
            raise RuntimeError("CUDA refused a kose-ext kernel: no kernel image\nand more")

        def median_distances(self, *arguments):
            self.calls += 1
            return super().median_distances(*arguments) * (1 + 1e-12 * self.calls)

        def lindley_tangent(self, *arguments):
            return [each / 0 * 0 for each in Portable.lindley_tangent(*arguments)]

    monkeypatch.setattr(dispatch, "_cpu", Faulty())
    assert main(["check", "--device", "cpu", "--no-timing"]) == 1
    text = capsys.readouterr().out
    assert {row[0]: row[-1] for row in rows(text)[2:] if row[-1] != "ok"} == {
        "contraction": "WRONG",
        "curvature": "FAILED: CUDA refused a kose-ext kernel: no kernel image",
        "median": "DOES NOT REPEAT",
        "lindley tangent": "WRONG",
    }
    assert "4 of" in text.splitlines()[-1]


def test_an_absent_device_is_named(capsys):
    assert main(["check", "--device", "cuda:99"]) == 2
    assert "no device cuda:99" in capsys.readouterr().err
