"""Read a program lowered for CUDA or TPU, which needs no such device."""

import json
import re
from collections import Counter
from pathlib import Path

import jax

PLATFORMS = ("cuda", "tpu")
COUNTS = Path(__file__).with_name("host_waits.json")

_FUNCTION = re.compile(r"^\s*func\.func \w+ @([^\s(]+)\(", re.MULTILINE)
_CALL = re.compile(r"(?<!custom_)call @([^\s(]+)\(")
_WHILE = re.compile(r"stablehlo\.while\((.*?)\) :.*?\n\s*cond \{\n(.*?)\n\s*\} do \{", re.DOTALL)
_CONSTANT = r"%c(?:_\d+)?"
# How XLA learns a trip count: a counter that starts at a constant is compared with a constant.
_COUNTED = re.compile(
    rf"\s*(?:{_CONSTANT} = stablehlo\.constant.*\n\s*)?"
    rf"%\w+ = stablehlo\.compare\s+LT, (%iterArg\w*), {_CONSTANT},.*\n\s*stablehlo\.return.*"
)
_TRANSFER = re.compile(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)\b")


def lowered(function, *args):
    """The StableHLO text for each of `PLATFORMS`."""
    traced = jax.jit(function).trace(*args)
    return [traced.lower(lowering_platforms=(name,)).as_text() for name in PLATFORMS]


def _is_counted(carries, predicate):
    counted = _COUNTED.fullmatch(predicate)
    return counted and re.search(rf"{counted[1]} = {_CONSTANT}(?:,|$)", carries)


def host_waits(text):
    """The loops of unknown length, branches and host transfers, through every call."""
    pieces = _FUNCTION.split(text)
    bodies = dict(zip(pieces[1::2], pieces[2::2], strict=True))

    def count(name):
        body = bodies[name]
        own = Counter(
            loops=sum(not _is_counted(*loop) for loop in _WHILE.findall(body)),
            branches=len(re.findall(r"stablehlo\.(?:case|if)\b", body)),
            transfers=len(_TRANSFER.findall(body)),
        )
        assert len(_WHILE.findall(body)) == body.count("stablehlo.while")
        return sum(map(count, _CALL.findall(body)), own)

    found = count("main")
    return found["loops"], found["branches"], found["transfers"]


def products(text):
    """For each product of float matrices, whether it is at the highest precision."""
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*f\d\d>.*", text)
    return [line.count("HIGHEST") == 2 for line in lines]


def has_wide_types(text):
    return bool(re.search(r"[<x]f64>", text))


def listed_counts(name):
    """The loops of unknown length and the branches, in `run` and then in `warmup`."""
    return json.loads(COUNTS.read_text()).get(name)


def list_counts(name, counts):
    listed = sorted((json.loads(COUNTS.read_text()) | {name: counts}).items())
    COUNTS.write_text("{\n" + ",\n".join(f"  {json.dumps(k)}: {x}" for k, x in listed) + "\n}\n")
