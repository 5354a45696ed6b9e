"""Each public docstring is enough to use the thing, and its example runs."""

import doctest
import inspect

import matplotlib.pyplot
import pytest

import kose_ext as kose
from kose_ext._docstrings import documented_like, entries_of, sections_of
from public import MEMBERS, OBJECTS, RESULTS

EVERYTHING = OBJECTS | MEMBERS
matplotlib.use("agg")


class UpToRounding(doctest.OutputChecker):
    """Torch prints 1 as "1.", and the next float as "1.0000"."""

    def check_output(self, want, got, flags):
        return super().check_output(want, got.replace(".0000)", ".)"), flags)


def faults(documented):
    sections = sections_of(documented)
    if not sections[""]:
        return ["no docstring"]
    if not callable(documented):
        return []
    if documented in RESULTS:
        heading = "Attributes"
        names = {*getattr(documented, "_fields", ()), *inspect.get_annotations(documented)}
        names -= set(vars(documented)) if hasattr(documented, "sample") else set()
    else:
        heading, names = "Args", set(inspect.signature(documented).parameters) - {"self", "cls"}
    described = set(entries_of(sections.get(heading, "")))
    found = [f"{name} is not in {heading}" for name in sorted(names - described) if name[0] != "_"]
    if heading == "Args":
        found += [f"{name} is no argument" for name in sorted(described - names)]
    gives = inspect.isfunction(documented) and documented.__annotations__["return"] is not None
    return found + ["no Returns"] * (gives and "Returns" not in sections)


@pytest.mark.parametrize("name", EVERYTHING)
def test_every_argument_and_result_is_described(name):
    assert faults(EVERYTHING[name]) == []
    if name in OBJECTS and OBJECTS[name] not in RESULTS:
        assert ">>> " in sections_of(OBJECTS[name]).get("Example", "")


@pytest.mark.parametrize("name", [k for k, a in EVERYTHING.items() if ">>> " in (a.__doc__ or "")])
def test_the_example_runs_as_it_stands(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, {}, name, None, None)
    report = []
    failed, _ = doctest.DocTestRunner(UpToRounding(), verbose=False).run(example, out=report.append)
    matplotlib.pyplot.close("all")
    assert not failed, "".join(report)


def test_a_forgotten_or_stale_argument_would_be_noticed():
    def careless(samples, beta) -> float:
        """Scores.

        Args:
            samples: The draws.
            power: The old name.
        """

    assert faults(careless) == ["beta is not in Args", "power is no argument", "no Returns"]


def test_shared_descriptions_follow_the_signature_and_give_way_to_its_own():
    @documented_like(kose.crps, "Returns")
    def shifted(ensemble, shift, dim):
        """Shifts.

        Args:
            dim: Its own.
            shift: How far.
        """

    own, theirs = sections_of(shifted), sections_of(kose.crps)
    first = entries_of(theirs["Args"])["ensemble"]
    assert own["Args"].splitlines() == [first, "    shift: How far.", "    dim: Its own."]
    assert list(own) == ["", "Args", "Returns"]
    assert own["Returns"] == theirs["Returns"]
