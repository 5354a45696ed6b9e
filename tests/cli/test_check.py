import contextlib
import functools
import itertools
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

import kose_ext as kose
from kose_ext._ops import dispatch, driver
from kose_ext._ops.portable import Portable
from kose_ext._ops.trials import FIRST_TRIALS, first_trials
from kose_ext._speed import cases, formulas, procedures, report, timing
from kose_ext._speed.case import Case
from kose_ext._speed.worker import Worker
from kose_ext.cli import check, main

CPU = torch.device("cpu")
SMALL = Case("small", ((300, 3), (200, 3)), kose.energy_score, (formulas.broadcast(None),))


def rows(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]


@pytest.fixture
def table(monkeypatch):
    """Makes some cases the whole of the benchmark."""
    monkeypatch.setattr(cases, "DOZEN", {"cpu": "", "cuda": ""})
    return lambda *given: monkeypatch.setattr(cases, "groups", lambda *_: {"Test": given})


@pytest.fixture
def quick(monkeypatch, table):
    """One small trial of each kind, and one small case, in this process."""

    def few(shares_median):
        every = itertools.chain(*map(first_trials, FIRST_TRIALS))
        return (
            a for a in every if a.name != "tiles" and (shares_median or "a median" not in a.name)
        )

    table(SMALL)
    monkeypatch.setattr(check, "small_trials", few)
    large = check.large_trials
    monkeypatch.setattr(check, "large_trials", lambda: itertools.islice(large(), 1))
    monkeypatch.setattr(check, "_trials", functools.cache(check._trials.__wrapped__))
    monkeypatch.setattr(Worker, "_run", lambda _, device, task, *given: task(device, *given))
    monkeypatch.setattr(report, "rates", lambda _: (1e7, 1e9))
    monkeypatch.setattr(report, "_ROUNDS", 1)
    monkeypatch.setattr(report, "_TURN", 0.01)
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda formula: compile(formula, backend="aot_eager"))


def test_the_report_has_errors_times_and_versions(device, quick, monkeypatch, capsys):
    monkeypatch.setattr(driver, "version", lambda: (13, 1))
    assert main(["check", "--device", device.type, "--compile"]) == 0
    text = capsys.readouterr().out
    assert text.endswith("All checks passed.\n")
    assert ("No CUDA kernel is checked" in text) == (device.type == "cpu")
    assert "a driver for CUDA 13.1" in text
    assert (f"nvcc {kose.build_info()['nvcc']}" in text) == kose.build_info()["cuda"]
    judged, timed = (row for row in rows(text) if row[0] == "small")
    assert 0 < float(judged[1]) < 1e-5
    assert judged[2:] == ["ok", "ok", "not tried" if device.type == "cpu" else "ok"]
    titles = next(row for row in rows(text) if "Speed-up" in row)
    cells = dict(zip(titles, timed, strict=True))
    ours, *others = (float(cells[name]) for name in ("Ours, ms", "Eager torch", "Compiled torch"))
    assert float(cells["Speed-up"][:-1]) == pytest.approx(min(others) / ours, rel=0.02, abs=0.01)
    assert ("Share" in cells) == (device.type == "cuda")


@pytest.mark.parametrize(("flops", "rate"), [(1e5, "copy"), (1e7, "matrix")])
def test_a_gpus_row_gives_its_share_of_the_nearer_limit(quick, table, monkeypatch, flops, rate):
    table(SMALL._replace(flops=flops))
    monkeypatch.setattr(report, "is_gpu", lambda _: True)
    cells = report.speeds(CPU, "Test: small", report.speed_titles(CPU, compiling=False))
    least = max(4 * (2 * 300 * 3 + 200 * 3 + 1) / 1e7, flops / 1e9)
    share = float(cells["Share"].removesuffix(f"% of {rate}"))
    assert share == pytest.approx(1e5 * least / float(cells["Ours, ms"]), rel=0.01, abs=1)


def test_a_wrong_loss_fails_and_is_not_timed(quick, table, capsys):
    table(SMALL._replace(name="wrong", ours=lambda y, x: 1.01 * kose.energy_score(y, x)), SMALL)
    assert main(["check", "--device", "cpu"]) == 1
    found = rows(capsys.readouterr().out)
    judged, timed = (row for row in found if row[0] == "wrong")
    assert judged[2] == timed[1] == "WRONG"
    assert sum(row[0] == "small" for row in found) == 2


def test_a_peer_that_cannot_run_is_marked(quick, table, monkeypatch, capsys):
    table(SMALL._replace(keops=lambda: formulas.cdist(None)))
    monkeypatch.setattr(torch, "compile", mock.Mock(side_effect=OSError("no compiler")))
    cells = report.speeds(CPU, "Test: small", ["Eager torch", "Compiled torch", "KeOps"])
    assert cells["Compiled torch"] == "failed"
    assert min(float(cells["Eager torch"]), float(cells["KeOps"])) > 0
    assert "no compiler" in capsys.readouterr().err


def test_memory_is_measured(quick, table, device):
    def hungry(y, x):
        return kose.energy_score(y, x) + 0 * y.new_ones(25_000_000).sum()

    table(SMALL._replace(ours=hungry))
    if not (cell := report.speeds(device, "Test: small", ["Eager torch"])["MB, ours / peer"]):
        pytest.skip("this system does not tell a process's peak memory")
    ours, theirs = map(float, cell.split(" / "))
    assert 95 < ours < 120
    assert theirs < 50


def test_a_gpu_is_timed_by_events_with_no_wait_between_steps():
    log = mock.Mock()
    log.Event.return_value.elapsed_time.return_value = 2.0
    with mock.patch.multiple(torch.cuda, Event=log.Event, synchronize=log.synchronize):
        assert timing.race({"": log.step}, 1, 0.007, torch.device("cuda")) == {"": 0.002}
    calls = [name for name, *_ in log.mock_calls if name in ("step", "synchronize")]
    assert calls[-5:] == ["synchronize", "step", "step", "step", "synchronize"]


def after(device, fault):
    if fault == "error":
        raise RuntimeError("an illegal memory access")
    return {"Verdict": os._exit(1) if fault == "crash" else str(os.getpid())}


@pytest.mark.slow
def test_each_failure_gets_the_next_row_a_new_process():
    with Worker(CPU) as worker:
        found = [worker.cells(after, k)["Verdict"] for k in ("", "", "error", "", "crash", "")]
    first, same, error, second, crash, third = found
    assert first == same
    assert len({int(first), int(second), int(third), os.getpid()}) == 4
    assert error == "FAILED: an illegal memory access"
    assert crash.startswith("FAILED: ")


@pytest.mark.slow
def test_the_benchmark_rewrites_a_page(tmp_path):
    pytest.importorskip("matplotlib")
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- table -->\nold\n<!-- end -->\nAfter\n")
    command = [sys.executable, "-m", "bench", r"n = 32$|: \(1, 61,", "--no-compile", "--page", page]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    found = re.findall(r"Before|old\b|Riesz, d = 3|median speed-up|After", page.read_text("utf-8"))
    assert found == ["Before", "Riesz, d = 3", "median speed-up", "After"]
    assert (tmp_path / "speeds.png").exists()


@pytest.mark.parametrize("kind", cases.DOZEN)
def test_the_default_is_a_dozen_rows(kind):
    assert len(cases.matching(cases.DOZEN[kind], CPU)) == 12


@pytest.mark.parametrize("reads_back", [False, True])
def test_a_graph_is_judged_on_values_that_it_was_not_captured_on(monkeypatch, table, reads_back):
    """A traced function stands in for a CUDA graph. Both keep whatever the host read."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def loss(y, x):
        scale = y.detach().abs().sum().sign()
        return formulas.broadcast(None)(y, x) * (scale.item() if reads_back else scale)

    graph, real = mock.Mock(), report.steps.step_of

    def step_of(each, gradients):
        def step(*inputs):
            results = real(each, gradients)(*inputs)
            if graph.capturing is True:
                graph.capturing = False
                traced = make_fx(real(each, gradients), _error_on_data_dependent_ops=False)(*inputs)
                graph.replay = lambda: torch._foreach_copy_(results, traced(*inputs))
            return results

        return step

    def capture(given):
        given.capturing = True
        return contextlib.nullcontext()

    monkeypatch.setattr(report, "is_gpu", lambda device: True)
    monkeypatch.setattr(report.steps, "step_of", step_of)
    stand_ins = {"CUDAGraph": lambda: graph, "graph": capture, "current_stream": lambda: None}
    with mock.patch.multiple(torch.cuda, stream=contextlib.nullcontext, **stand_ins):
        table(SMALL._replace(ours=loss))
        _, *verdicts = report.errors(CPU, "Test: small").values()
    assert verdicts == ["ok", "ok", "WRONG" if reads_back else "ok"]


@pytest.mark.parametrize(
    "case",
    [a for k, a in cases.matching("", CPU).items() if a.exact and not k.startswith(cases.RANDOM)],
    ids=lambda case: case.name,
)
def test_each_loss_agrees_with_every_formula_that_it_is_timed_beside(case, monkeypatch):
    monkeypatch.setitem(formulas._IN_A_BLOCK, "cpu", 500)
    kept = 360, 181, 512, 2048, 3072  # the weights and bandwidths suit these lengths
    most = math.inf if re.search("on a graph|patches", case.name) else 40
    shapes = [
        [k if k in kept and j else min(k, most) for j, k in enumerate(each)] for each in case.shapes
    ]
    inputs = [each.double() for each in case._replace(shapes=shapes).inputs(CPU)]
    results = report.steps.step_of(case.ours, case.gradients)(*inputs)
    for peer in case.peers:
        expected = report.steps.step_of(peer, case.gradients)(*inputs)
        assert report.steps.error(results, expected) < 1e-4


def test_a_fit_and_its_peer_find_the_same_parameter():
    case = next(procedures.fits())
    (data,) = case.inputs(CPU)
    ((low, high),), theirs = case.ours(data), case.peers[0](data)
    assert abs(theirs - (low + high) / 2) < 2 * (high - low) < 0.3


def test_a_permutation_test_and_its_peer_find_the_same_p_value(monkeypatch):
    monkeypatch.setattr(procedures, "_PERMUTATIONS", 5000)
    (case,) = procedures.permutation_tests()
    x, y = torch.randn(30, 2), torch.randn(30, 2) + 0.2
    assert case.ours(x, y).item() == pytest.approx(case.peers[0](x, y).item(), abs=0.05)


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
