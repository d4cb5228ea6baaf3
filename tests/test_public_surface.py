"""Programs written against these names and signatures must keep working.

public_surface.txt pins them. After adding a name or a keyword, rewrite it with
`python -m tests.test_public_surface`; any other change needs its step in CHANGELOG.md.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import jaxmc
from jaxmc.adaptation.tuner import Tuning
from jaxmc.backend.pytree import Node
from jaxmc.kernels.jumps.report import ModelReport
from jaxmc.kernels.tempering.report import LadderReport
from jaxmc.results.summary.table import Row
from jaxmc.sampling.recorders.histogram import RecordedHistogram
from jaxmc.sampling.recorders.moments import RecordedMoments

PINNED = Path(__file__).with_name("public_surface.txt")
API_PAGE = Path(__file__).parents[1] / "docs" / "api.md"

# Users never make these, but read them.
RETURNED = [
    jaxmc.Result,
    jaxmc.Summary,
    Row,
    RecordedMoments,
    RecordedHistogram,
    Tuning,
    LadderReport,
    ModelReport,
    jaxmc.interop.numpyro.Target,
]


# The other members of a lattice model serve its kernels, and the manual does not promise them.
OF_A_LATTICE = {
    "draw_uniform",
    "energy",
    "extremes",
    "magnetisation",
    "random_box",
    "replace",
    "shape",
    "uniform",
}

# These members of a model's target serve `fit`, results and calibration.
OF_A_BRIDGE = {
    *("constant_data", "coords", "dims", "draw_predictive", "draw_prior_predictive", "draw_summed"),
    *("logdensity_given", "normalised", "observed_data", "pointwise", "remarks", "simulate"),
    *("summed_sites", "widened", "hidden_sites", "generated_sites", "log_likelihood_sites"),
}


def exported(module=jaxmc):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


def signature(function):
    def bare(parameter):
        if parameter.default is dataclasses.MISSING:
            return parameter.replace(annotation=parameter.empty, default="<missing>")
        named = (
            getattr(parameter.default, "__name__", None)
            if parameter.default is not parameter.empty
            else None
        )
        return parameter.replace(
            annotation=parameter.empty, default=f"<{named}>" if named else parameter.default
        )

    return str(
        inspect.Signature([bare(each) for each in inspect.signature(function).parameters.values()])
    )


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxmc")]
    if Node in ours and (kind in RETURNED or not kind.__dataclass_params__.init):
        ours.remove(Node)
    found = {member for base in ours for member in (*vars(base), *inspect.get_annotations(base))}
    unpromised = {"Target": OF_A_BRIDGE, "RecordedMoments": {"sums_by_name"}}.get(name, set())
    for member in sorted(found - unpromised):
        if member in OF_A_LATTICE if name.startswith("jaxmc.lattice") else member[0] != "_":
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def surface():
    for name, value in exported():
        if any(value is kind for kind in RETURNED):
            yield name
            continue
        is_made = inspect.isfunction(value) or (
            inspect.isclass(value) and not issubclass(value, Warning)
        )
        yield name + (signature(value) if is_made else "")
        if inspect.isclass(value):
            yield from members(name, value)
    for kind in RETURNED:
        yield from members(kind.__name__, kind)


def test_names_and_signatures_are_the_pinned_ones():
    assert list(surface()) == PINNED.read_text().splitlines()


def test_everything_public_is_documented_and_in_the_api_reference():
    listed = re.findall(r"^::: (\S+)", API_PAGE.read_text(), re.MULTILINE)
    for name, value in exported():
        assert name in listed or name.rpartition(".")[0] in listed, name
        assert value.__doc__ or not callable(value), name


def test_a_namespace_holds_nothing_of_ours_by_accident():
    for module in (
        jaxmc,
        *(x for x in vars(jaxmc).values() if hasattr(x, "__path__") and hasattr(x, "__all__")),
    ):
        loose = {
            name
            for name, value in vars(module).items()
            if name[0] != "_" and not inspect.ismodule(value)
        }
        assert loose <= set(module.__all__), module.__name__


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()))
