"""The operations of a compiled program: where each comes from, and when JAX's profiler saw it."""

import re
import tempfile
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxsz.deployment.layer_scopes import Place, place_of

_COMPUTATION = re.compile(r"(?:ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = .*? ([a-z][\w-]*)\(([^()]*)\)(.*)")
_NAME = re.compile(r"%([\w.-]+)")
_OP_NAME = re.compile(r'op_name="([^"]*)"')
_PRODUCTS = ("dot", "convolution")
_CONTAINERS = ("while", "call", "conditional")
_CALL, _END = "jaxsz call", "end: "


class _Instruction(NamedTuple):
    computation: str
    opcode: str
    operands: list[str]
    called: list[str]
    place: Place | None
    """None for an instruction that the compiler has added."""


def places_in(program: str, last_stage: str) -> dict[str, Place]:
    """The place of each instruction in a compiled program's text, apart from loops and calls.

    A fusion counts for the layer of its matrix product, or else for that of its result. What the
    compiler has added, such as a copy into another layout, counts for the layer that reads it. What
    lies outside all stages, such as the softmax, counts for `last_stage`.
    """
    instructions: dict[str, _Instruction] = {}
    inside, parameters = defaultdict(list), {}
    computation = ""
    for line in program.splitlines():
        if found := _COMPUTATION.match(line):
            computation = found[1]
        elif found := _INSTRUCTION.match(line):
            name, opcode, operands, rest = found.groups()
            noted = _OP_NAME.search(rest) if opcode != "parameter" else None
            place = place_of(noted[1]) if noted else None
            instructions[name] = _Instruction(
                computation, opcode, _NAME.findall(operands), _NAME.findall(rest), place
            )
            inside[computation].append(name)
            if opcode == "parameter":
                parameters[computation, int(operands)] = name
    callers: dict[str, str] = {}
    users: dict[str, list[str]] = defaultdict(list)
    for name, each in instructions.items():
        callers |= dict.fromkeys(each.called, name)
        for number, operand in enumerate(each.operands):
            within = parameters.get((each.called[0], number)) if each.opcode == "fusion" else None
            users[operand].append(within or name)
        if each.opcode == "fusion":
            users[inside[each.called[0]][-1]].append(name)

    def nearest(name: str, neighbours: Callable[[str], list[str]]) -> Place | None:
        queue, seen = deque([name]), {name}
        while queue:
            if (each := instructions.get(name := queue.popleft())) and each.place:
                return each.place
            fresh = [other for other in neighbours(name) if other not in seen] if each else []
            seen.update(fresh)
            queue.extend(fresh)
        return None

    def locate(name: str) -> Place:
        each = instructions[name]
        fused = map(
            instructions.__getitem__, inside[each.called[0]] if each.opcode == "fusion" else []
        )
        place = (
            next((one.place for one in fused if one.opcode in _PRODUCTS and one.place), None)
            or nearest(name, users.__getitem__)
            or nearest(name, lambda name: instructions[name].operands)
        )
        if place and place.stage:
            return place
        # In a function that XLA has not inlined, names start anew.
        caller = callers.get(each.computation)
        outer = locate(caller) if caller else Place(last_stage, (), "")
        return place._replace(stage=outer.stage) if place and place.kind else outer

    fusions = {each.called[0] for each in instructions.values() if each.opcode == "fusion"}
    return {
        name: locate(name)
        for name, each in instructions.items()
        if each.computation not in fusions and each.opcode not in _CONTAINERS
    }


class Span(NamedTuple):
    """One run of one operation."""

    start_ms: float
    end_ms: float
    name: str
    launch: object
    """What tells the programs of one call apart, such as those of several folds."""


class ProfiledCall(NamedTuple):
    """A call's time, and the operations that ran within it."""

    ms: float
    spans: list[Span]


def profile_calls(
    call: Callable[[], object], count: int, before: Callable[[], object]
) -> list[ProfiledCall]:
    """Runs `call`, which must wait for its results, under the profiler. `before` is not timed."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    options.enable_hlo_proto = False
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            for _ in range(count):
                before()
                with jax.profiler.TraceAnnotation(_CALL):
                    call()
        (file,) = Path(folder).rglob("*.xplane.pb")
        planes = list(jax.profiler.ProfileData.from_file(str(file)).planes)
    calls = [_span(event) for plane in planes for event in _events(plane) if event.name == _CALL]
    # With an accelerator, the host's events are only the launches of its operations.
    on_device = [plane for plane in planes if plane.name.startswith("/device:")]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "builtin type", DeprecationWarning)
        spans = [span for plane in on_device[:1] or planes for span in _spans(plane)]
    return [
        ProfiledCall(end - start, [span for span in spans if start <= span.start_ms < end])
        for start, end in calls
    ]


def time_by_operation(call: ProfiledCall, places: Mapping[str, Place]) -> dict[str | None, float]:
    """Milliseconds by operation, and under None those in which no program ran.

    Operations that run at once share that time evenly. The gaps between a program's operations are
    left out, because they are nearly all the profiler's own work.
    """
    spans = [span for span in call.spans if span.name in places]
    launches: dict[object, list[float]] = defaultdict(list)
    for span in spans:
        launches[span.launch] += span[:2]
    running = _divided([Span(min(times), max(times), "", None) for times in launches.values()])
    return {**_divided(spans), None: max(0, call.ms - sum(running.values()))}


def _divided(spans: list[Span]) -> dict[Any, float]:
    edges = sorted((time, number) for number, span in enumerate(spans) for time in span[:2])
    totals: dict[str, float] = defaultdict(float)
    active: set[int] = set()
    latest = 0.0
    for time, number in edges:
        for each in active:
            totals[spans[each].name] += (time - latest) / len(active)
        active ^= {number}
        latest = time
    return totals


def _spans(plane: Any) -> list[Span]:
    """The operations of one plane of a profile.

    An operation that XLA:CPU hands to other threads lasts until a second event marks its end.
    """
    spans: list[Span] = []
    unended: dict[str, deque[int]] = defaultdict(deque)
    for event in sorted(_events(plane), key=lambda event: event.start_ns):
        if event.name.startswith(_END):
            if waiting := unended[event.name.removeprefix(_END)]:
                span = spans[number := waiting.popleft()]
                spans[number] = span._replace(end_ms=max(span.end_ms, _span(event)[0]))
        elif "hlo_op" in (notes := dict(event.stats)):
            unended[notes["hlo_op"]].append(len(spans))
            spans.append(Span(*_span(event), notes["hlo_op"], notes.get("run_id")))
    return spans


def _events(plane: Any) -> Iterator[Any]:
    return (event for line in plane.lines for event in line.events)


def _span(event: Any) -> tuple[float, float]:
    return event.start_ns / 1e6, (event.start_ns + event.duration_ns) / 1e6
