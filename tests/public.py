"""Everything that a user can reach, and so must be documented."""

import inspect
from functools import cached_property

import kose_ext as kose
from kose_ext._losses.arguments import Parts
from kose_ext._losses.permutations import MMDTestResult
from kose_ext.baselines.eligibility import EligibilitySet
from kose_ext.baselines.result import Posterior
from kose_ext.calibration.checks.exactness import Inexactness
from kose_ext.calibration.comparison import Comparison
from kose_ext.calibration.core.region import ConfidenceSet
from kose_ext.calibration.questions.cheapest import Choice
from kose_ext.calibration.questions.prediction import Prediction
from kose_ext.calibration.report.outputs import Output
from kose_ext.calibration.study import Run, Study
from kose_ext.models.protocol import Simulator

# Users are given these, and do not make them.
RESULTS = [Parts, MMDTestResult, kose.Fit, ConfidenceSet, Inexactness, Prediction, Choice]
RESULTS += [Output, Comparison, Study, Run, Posterior, EligibilitySet, Simulator]
# A model's other members are the calibration's protocol.
_OF_A_MODEL = "sample", "parameter_names", "condition_names", "from_run"


def _is_ours(each):
    return getattr(each, "__module__", "").startswith("kose_ext")


def _members(owner):
    for name in dir(owner):
        member = inspect.getattr_static(owner, name)
        is_internal = issubclass(owner, Simulator) and name not in _OF_A_MODEL
        if name[0] == "_" or is_internal or name == "extra_repr":  # which is torch's to call
            continue
        if isinstance(member, property | cached_property):
            yield name, member
        elif callable(member := getattr(owner, name)) and _is_ours(member):
            yield name, getattr(member, "__func__", member)


def _objects():
    found = {each.__name__: each for each in RESULTS}
    for module in kose, kose.models, kose.nn, kose.reference, kose.baselines:
        prefix = f"{module.__name__}.".removeprefix("kose_ext.")
        for name in module.__all__:
            each = getattr(module, name)
            if not inspect.ismodule(each) and each not in found.values():
                found[prefix + name] = each
    return found


OBJECTS = _objects()
# An inherited member is listed once.
MEMBERS = {
    name: member
    for member, name in {
        member: f"{owner}.{name}"
        for owner, each in reversed(OBJECTS.items())
        if inspect.isclass(each)
        for name, member in _members(each)
    }.items()
}
