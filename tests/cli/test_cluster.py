"""Fits through files of runs, to rows and to targets, and the samples that follow."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from kose_ext.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def columns(path):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def write(path, table):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([list(table), *zip(*table.values(), strict=True)])


def test_waves_of_runs_with_a_condition_and_a_run_that_failed(capsys):
    rng, load = np.random.default_rng(0), np.resize([1, 2], 100)
    write("days.csv", {"load": load, "wait": rng.normal(7 * load, 2)})
    model, files = ["--parameter", "mean=?[1:20]", "--parameter", "load=@load"], []
    for wave in range(3):
        fit = ["--fit", "fit.json"] * bool(wave)
        asked = ["suggest", "200", *model, *fit, "--conditions", "days.csv", "--seed", "0"]
        assert main([*asked, "--out", f"next{wave}.csv"]) == 0
        runs = columns(f"next{wave}.csv")
        runs["wait"] = ["", *rng.normal(runs["mean"] * runs["load"], 2)[1:]]
        files.append(f"done{wave}.csv")
        write(files[-1], runs)
        main(["fit", "days.csv", "--column", "wait", *model, "--out", "fit.json", "--runs", *files])
    saved = json.loads(Path("fit.json").read_text())
    assert saved["theta"]["mean"] == pytest.approx(7, abs=1)

    assert main(["sample", "fit.json", "2000", "--out", "sets.csv"]) == 0
    assert columns("sets.csv")["mean"].std() == pytest.approx(saved["std_errors"]["mean"], rel=0.3)
    capsys.readouterr()
    before = Path("done0.csv").read_bytes()
    assert main([*asked, "--out", "done0.csv"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert Path("done0.csv").read_bytes() == before
    assert main(["sample", "fit.json", "3"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 4


def test_targets_for_a_program_that_has_no_randomness(capsys):
    Path("targets.csv").write_text("target,value,se\ndouble,6.2,0.2\ntotal,9.0,0.1\n")
    Path("model.sh").write_text(
        r"""awk -v r="$1" 'BEGIN { printf "{\"total\": %.12f, \"double\": %.12f}", 3*r, 2*r }'"""
    )
    given = ["--column", "value", "--std-error", "se", "--name", "target", "--json"]
    program = ["--run", "sh model.sh {rate}", "--parameter", "rate=?1[0:]"]
    assert main(["fit", "targets.csv", *given, *program, "--plot", "fit.png"]) == 0
    fit = json.loads(capsys.readouterr().out)
    assert fit["theta"]["rate"] == pytest.approx((310 + 2700) / 1000, abs=1e-4)
    assert fit["std_errors"]["rate"] == pytest.approx(1000**-0.5, rel=1e-3)
    assert set(fit["outputs"]) == {"double", "total"}


@pytest.mark.parametrize(
    ("rows", "message"), [("a,1,0.1\na,2,0.1\n", "named twice"), ("a,1,0.1\nb,2,0\n", "row 3")]
)
def test_unusable_targets(capsys, rows, message):
    Path("targets.csv").write_text(f"target,value,se\n{rows}")
    given = ["--std-error", "se", "--name", "target", "--model", "exponential(rate=?)"]
    assert main(["fit", "targets.csv", *given]) == 2
    assert message in capsys.readouterr().err
