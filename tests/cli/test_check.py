import itertools

import pytest

from kose_ext._ops import dispatch
from kose_ext._ops.portable import Portable
from kose_ext.cli import check, main


def rows(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]


@pytest.fixture
def quick(monkeypatch):
    """One small trial of each kind."""
    every = check.small_trials

    def few(device, thorough, shares_median):
        return (each for each in every(device, False, shares_median) if each.name != "tiles")

    monkeypatch.setattr(check, "small_trials", few)
    monkeypatch.setattr(check, "_TIMED", [("narrow", (1, 300, 200, 3))])
    large = check._large_trials
    monkeypatch.setattr(check, "_large_trials", lambda device: itertools.islice(large(device), 1))
    monkeypatch.setattr(check, "_ROUNDS", 1)


def test_the_report_has_errors_and_times(device, quick, capsys):
    assert main(["check", "--device", device.type]) == 0
    text = capsys.readouterr().out
    assert text.endswith("All checks passed.\n")
    assert ("No CUDA kernel is checked" in text) == (device.type == "cpu")
    timed = next(row for row in rows(text) if row[0] == "narrow (1, 300, 200, 3)")
    error, ours, theirs, ratio = map(float, (timed[1], *timed[3:]))
    assert 0 < error < 1e-5
    assert ratio == pytest.approx(theirs / ours, rel=0.02, abs=0.01)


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
