"""From a file with conditions to a staffing answer, on the command line."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import call_centre
import kose_ext
from kose_ext.cli import main
from kose_ext.models import Exponential, Queue, StochasticVolatility

PLAIN = (
    "--column mean_wait_s abandoned --scale --group day --model queue --output mean abandoned "
    '--arrival "exponential(rate=@calls_per_s)" --service "exponential(mean=?)" '
    "--servers @agents --customers 100 --burn-in 50"
)
LEAVERS = f'{PLAIN} --patience "exponential(mean=?)"'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hours")
    call_centre.hours().to_csv(folder / "hours.csv", index=False)
    for name, flags in ("plain", PLAIN), ("leavers", LEAVERS):
        out = ["--out", f"{folder}/{name}.json"]
        assert main(["fit", f"{folder}/hours.csv", *shlex.split(flags), *out]) == 0
    return folder


@pytest.fixture
def kose(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    capsys.readouterr()
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_a_staffing_answer(kose):
    truth = {"service.mean": call_centre.SERVICE, "patience.mean": call_centre.PATIENCE}
    assert truth in kose_ext.load("leavers.json").confidence_set(0.999)
    line = "predict leavers.json --set calls_per_s=3/100 --set agents=6,7,8"
    code, out, _ = kose(line)
    assert code == 0
    assert [row.split()[:3] for row in out.splitlines()[1:7]] == [
        [name, "0.03", agents] for name in ("mean_wait_s", "abandoned") for agents in "678"
    ]
    found = json.loads(kose(f"{line} --level 0.999 --json")[1])
    erlang_a = np.outer([47.3, 27.3, 14.8], [1, 1 / call_centre.PATIENCE])
    assert (np.array(found["low"]) < erlang_a).all()
    assert (np.array(found["high"]) > erlang_a).all()
    assert "[extrapolation]" in kose("predict leavers.json --set calls_per_s=1 --set agents=6")[2]
    chances = np.ravel(json.loads(kose(f"{line} --above 30 --json")[1])["value"])
    assert 1 > chances[0] > 0.5 > chances[1] > chances[2] > 0


def test_compare(kose):
    assert "leavers.json is best" in kose("compare plain.json leavers.json")[1]
    found = json.loads(kose("compare plain.json leavers.json --json")[1])
    assert found["winner"] == "leavers.json"


def test_the_call_centres_reference_fit(kose, measured):
    # The errors are from differences of the score, on 2,000 draws for each row.
    line = f"fit {measured('call_centre_hours.csv')} {LEAVERS} --json"
    fits = [json.loads(kose(f"{line} --seed {seed}")[1]) for seed in range(5)]
    for name, value, error in ("service.mean", 205.3, 4.05), ("patience.mean", 303, 11.3):
        theta, errors = ([each[key][name] for each in fits] for key in ("theta", "std_errors"))
        assert np.median(theta) == pytest.approx(value, abs=error / 2)
        assert np.median(errors) == pytest.approx(error, rel=0.2)


def test_unknown_servers_and_a_change_of_any_argument(kose):
    np.savetxt("w.txt", Queue(Exponential(1), Exponential(0.3), 4).sample(200, seed=0))
    queue = '--model queue --arrival "exponential(1)" --service'
    saved = json.loads(
        kose(f'fit {queue} "exponential(0.3)" --servers ?[1:12] --output mean w.txt --json')[1]
    )
    assert saved["theta"] == {"servers": 4}
    kose(f'fit w.txt {queue} "exponential(?)" --servers 4 --out w.json')
    line = "predict w.json --set servers=4,5 --set arrival.rate=1,1.1 --json"
    now, busier, larger, _ = json.loads(kose(line)[1])["value"]
    assert larger < now < busier
    assert now == pytest.approx(np.loadtxt("w.txt").mean(), rel=0.15)


def test_a_window(kose):
    np.savetxt("r.txt", StochasticVolatility(0.5, 2, 0.3, 400).sample(1, seed=0)[0])
    line = 'fit r.txt --window 4 --model "stochastic_volatility(0.5, ?, 0.3, 4)" --json'
    saved = json.loads(kose(line)[1])
    assert (saved["observations"], saved["form"]["window"]) == (397, 4)
    assert abs(saved["theta"]["kappa"] - 2) < 4 * saved["std_errors"]["kappa"]


def test_a_black_box_with_named_columns_and_a_checkpoint(kose):
    Path("sim.py").write_text(
        "import kose_ext as kose\n"
        "def simulate(n, rng, a, b):\n"
        "    return {'in': rng.normal(a, 1, n), 'out': rng.normal(b, 1, n)}\n"
        "model = kose.BlackBox(simulate, a=kose.Parameter(5), b=kose.Parameter(5), budget=6000)\n"
    )
    rows = np.random.default_rng(0).normal([8, 12], 1, (60, 2))
    np.savetxt("ward.csv", rows, delimiter=",", header="out,in", comments="")
    line = "fit ward.csv --model sim.py:model --checkpoint kept.jsonl --out ward.json --json"
    out = kose(line)[1]
    assert json.loads(out)["theta"] == pytest.approx({"a": 12, "b": 8}, abs=0.6)
    kept = Path("kept.jsonl").read_text()
    assert (kose(line)[1], Path("kept.jsonl").read_text()) == (out, kept)
    assert "--model file.py:name" in kose("predict ward.json")[2]
    found = json.loads(kose("predict ward.json --model sim.py:model --json")[1])
    assert dict(zip(found["names"], found["value"], strict=True)) == pytest.approx(
        {"in": 12, "out": 8}, abs=0.7
    )


@pytest.mark.parametrize(
    ("value", "words"),
    [("2.5", "2.5 is not a whole number"), ("", "is empty"), ("0", "0 is outside"), ("x", "not a")],
)
def test_a_bad_condition_is_named_by_the_files_row(kose, value, words):
    table = call_centre.hours().astype({"agents": object})
    table.loc[7, "agents"] = value
    table.to_csv("bad.csv", index=False)
    code, _, err = kose(f"fit bad.csv {LEAVERS}")
    assert code == 2
    assert 'row 9, column "agents"' in err
    assert words in err


def test_missing_skips_a_row_by_its_condition(kose):
    table = call_centre.hours().astype({"agents": object})
    table.loc[7, "agents"] = "NA"
    table.to_csv("gap.csv", index=False)
    code, out, _ = kose(f"fit gap.csv {LEAVERS} --missing NA --json")
    assert (code, json.loads(out)["observations"]) == (0, len(table) - 1)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"fit hours.csv {LEAVERS.replace('@agents', '@staff')}", 'no column "staff"'),
        (f"fit hours.csv {LEAVERS.replace('@agents', '?')}", "needs both bounds"),
        (f"fit hours.csv {LEAVERS.replace('@agents', '@abandoned')}", "both a measurement"),
        (f"fit hours.csv {LEAVERS} --checkpoint hours.csv", "overwrite"),
        (f"fit hours.csv {LEAVERS} --checkpoint kept", "BlackBox"),
        ("predict leavers.json --set agents=6", "--set calls_per_s=VALUE"),
        ("predict leavers.json --set agents=6.5 --set calls_per_s=1", "--set agents: 6.5 is not"),
        ("predict leavers.json --set agents=six", "Give each name once"),
        ("predict leavers.json --set agents=6 --set agents=7", "Give each name once"),
        ("predict leavers.json --set agnets=6", "no condition or argument called agnets"),
        ("compare plain.json plain.json", "different files"),
    ],
)
def test_bad_input_exits_with_2(kose, line, words):
    code, out, err = kose(line)
    assert (code, out) == (2, "")
    assert words in err
