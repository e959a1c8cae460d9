"""A scenario: a network file with flows and timed changes. docs/lab.md describes it."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

from ofc.lab.imposed import Carried, carried_by, delay_of, mean_pps
from ofc.lab.scenarios import built_in
from ofc.lab.topology import add_topology
from ofc.transport.flow import TIMEOUT
from protocol.errors import BadInput, error_context, unknown
from protocol.io.files import read_table, read_text
from protocol.network.capacity import Steps
from protocol.network.file import parse_ends, parse_network, parse_node
from protocol.network.group_keys import lineage, parse_group
from protocol.network.link_keys import check_link
from protocol.network.model import EVERYONE, Ends, Link, Network
from protocol.network.priced_link import GUARANTEED
from protocol.network.routes import Routes, length_of
from protocol.network.spread import ROOM, STEERED_FEEDBACKS
from protocol.parsing import choices
from protocol.parsing.document import Section, parse_toml
from protocol.schemes.feedback import Sum, feedback_of
from protocol.schemes.laws import LAWS, Law
from protocol.schemes.preferences import KEYS, LOCAL_RATE_PPS, Demand, Preferences
from protocol.units import MAX_RATE_PPS, format_rate, parse_name, parse_rate, parse_text, parse_time
from protocol.wire.order import LIGHT_PPS
from protocol.wire.packet import MAX_HOPS, Envelope
from protocol.wire.probe import Hop, Probe, Refused

MAX_FLOWS, MAX_CHANGES, MAX_ROWS = 100_000, 10_000, 20_000_000
LAST_PHASE = 60  # intervals after the last event, if nothing says when the scenario ends


@dataclass(frozen=True)
class Flow:
    name: str
    sender: str
    receiver: str
    paths: tuple[tuple[Ends, ...], ...]  # the links and access lines of each, the best first
    preferences: Preferences
    start: float
    stop: float

    @property
    def path(self) -> tuple[Ends, ...]:
        return self.paths[0]

    @property
    def spreads(self) -> bool:
        most_pps, feedback = self.preferences.max_rate_pps or math.inf, self.preferences.feedback
        return len(self.paths) > 1 and most_pps > LIGHT_PPS and type(feedback) is Sum

    @property
    def crossed(self) -> set[Ends]:
        return {ends for path in self.paths for ends in path}


@dataclass(frozen=True)
class Phase:
    """A time in which nothing changes."""

    start: float
    end: float
    network: Network
    flows: tuple[Flow, ...]

    def link(self, ends: Ends) -> Link:
        """With the capacity that it really has: its line's mean, if that is below the stated."""
        link = self.network.every_link[ends]
        line = carried_by(link)
        if line and (mean := mean_pps(line, self.start, self.end)) < link.capacity_pps:
            return replace(link, capacity_pps=mean, fixed_ceiling_pps=None)
        return link

    def demand(self, flow: Flow) -> Demand:
        limits = [min(map(self._limit_pps, path), default=LOCAL_RATE_PPS) for path in flow.paths]
        capacity = min(ROOM * sum(limits), MAX_RATE_PPS) if flow.spreads else limits[0]
        return Demand(flow.preferences, capacity, self.network.rate_unit_pps)

    def _limit_pps(self, ends: Ends) -> float:
        """What a probe tells its source that the link can carry."""
        stated, real = self.network.every_link[ends], self.link(ends)
        if real is stated or not stated.measured:
            return stated.capacity_pps
        probe = Probe(Envelope(), 0)
        probe.add_hop(Hop(0, 0, max(real.capacity_pps, 1)), elastic=stated.law.follows_line)
        return probe.limit_pps(LOCAL_RATE_PPS)

    @cached_property
    def reserved_pps(self) -> Counter[Ends]:
        reserved = Counter[Ends]()
        for flow in self.flows:
            if minimum := flow.preferences.min_rate_pps:
                reserved.update(dict.fromkeys(flow.path, minimum))
        return reserved

    def served(self) -> list[Flow]:
        """The flows that no dead line stops, with their minimum rates cut to fit their lines."""
        flows = []
        for flow in self.flows:
            alive = [p for p in flow.paths if all(self.link(ends).capacity_pps for ends in p)]
            if not alive:
                continue
            flow = replace(flow, paths=(*alive,))
            rooms = {
                ends: GUARANTEED * real.capacity_pps
                for ends in flow.path
                if (real := self.link(ends)) is not self.network.every_link[ends]
            }
            if (minimum := flow.preferences.min_rate_pps) and not flow.spreads:
                cuts = (minimum * room / self.reserved_pps[ends] for ends, room in rooms.items())
                if (rate := min(cuts, default=minimum)) < minimum:
                    cut = replace(flow.preferences, min_rate_pps=rate, max_rate_pps=rate)
                    flow = replace(flow, preferences=cut)
            flows.append(flow)
        return flows


@dataclass(frozen=True)
class Change:
    at: float
    capacity: tuple[Ends, float] | None = None
    flow: Flow | None = None


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    network: Network
    flows: tuple[Flow, ...]
    changes: tuple[Change, ...]
    duration: float

    @cached_property
    def phases(self) -> list[Phase]:
        times = {0.0, self.duration, *(change.at for change in self.changes)}
        times |= {time for flow in self.flows for time in (flow.start, flow.stop)}
        times |= _step_times(self.network, self.flows)
        network, flows = self.network, {flow.name: flow for flow in self.flows}
        changes, phases = list(reversed(self.changes)), []
        for start, end in pairwise(sorted(time for time in times if time <= self.duration)):
            while changes and changes[-1].at <= start:
                change = changes.pop()
                if change.flow:
                    flows[change.flow.name] = change.flow
                if change.capacity:
                    network = _with_capacity(network, self.network, *change.capacity)
            active = tuple(flow for flow in flows.values() if flow.start <= start < flow.stop)
            phases.append(Phase(start, end, network, active))
        return phases

    @cached_property
    def used_links(self) -> list[Ends]:
        used = {ends for flow in self.flows for ends in flow.crossed}
        return [ends for ends in self.network.every_link if ends in used]

    @cached_property
    def lines(self) -> dict[Ends, Carried]:
        """Of the links and access lines that flows use."""
        links = self.network.every_link
        return {ends: line for ends in self.used_links if (line := carried_by(links[ends]))}

    @cached_property
    def measured_links(self) -> list[Ends]:
        """Both directions of those that flows use, if their packets cross any line."""
        narrow = {link.node for link in self.network.access.values() if carried_by(link)}
        used = (ends for ends in self.used_links if EVERYONE not in ends)
        lined = {ends for ends in used if ends in self.lines or narrow.intersection(ends)}
        return [ends for ends in self.network.links if ends in lined or ends[::-1] in lined]

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """The flows that start in each group, or below it."""
        members: dict[str, list[str]] = {}
        for flow in self.flows:
            group = flow.preferences.group
            for name in lineage(group, self.network.groups)[::-1] if group else ():
                members.setdefault(name, []).append(flow.name)
        return members

    @property
    def has_trace(self) -> bool:
        """Then nothing settles, and only a whole phase can be held to its optimum."""
        return not all(isinstance(line, Steps) for line in self.lines.values())

    @property
    def laws(self) -> list[str]:
        links = (self.network.every_link[ends] for ends in self.used_links)
        return list(dict.fromkeys(choices.spell(LAWS, link.law) for link in links))

    def with_law(self, spec: str) -> "Scenario":
        """Every link under one law. Named alone, it keeps the parameters a link has for it."""
        with error_context("--law"):
            law = choices.choose("law", LAWS, spec)

            def choose(own: Law) -> Law:
                return own if type(own) is type(law) and ":" not in spec else law

            links, access = (
                {e: replace(link, law=choose(link.law)) for e, link in each.items()}
                for each in (self.network.links, self.network.access)
            )
            return _checked(
                replace(self, network=replace(self.network, links=links, access=access))
            )


def _step_times(network: Network, flows: Iterable[Flow]) -> set[float]:
    lines = (carried_by(network.every_link[e]) for e in {e for flow in flows for e in flow.crossed})
    return {time for line in lines if isinstance(line, Steps) for time in line.times}


def _with_capacity(network: Network, first: Network, ends: Ends, capacity_pps: float) -> Network:
    """A ceiling that was set keeps its ratio, and a link that was `first` unmeasured stays so."""
    both = ends, (ends[1], ends[0])
    widest = max(network.links[e].capacity_pps for e in both)

    def resized(link: Link) -> Link:
        ceiling, stated = link.fixed_ceiling_pps, first.links[link.sender, link.receiver]
        if ceiling:  # it has no ratio to "auto"
            ceiling = ceiling / widest * capacity_pps if widest < math.inf else ceiling
            ceiling = max(ceiling, capacity_pps)
        pinned = stated.min_capacity_pps == stated.capacity_pps
        least = capacity_pps if pinned else min(stated.min_capacity_pps, capacity_pps)
        return replace(
            link, capacity_pps=capacity_pps, fixed_ceiling_pps=ceiling, min_capacity_pps=least
        )

    return replace(network, links=network.links | {e: resized(network.links[e]) for e in both})


def load(name: str) -> Scenario:
    """A built-in scenario, or a file."""
    path = Path(name) if Path(name).is_file() else built_in().get(name.strip().lower(), Path(name))
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("scenario", name, built_in())
    text = read_text(path)
    with error_context(name):
        return parse_scenario(text, path.stem, path.parent)


def parse_scenario(text: str, name: str = "scenario", folder: Path = Path()) -> Scenario:
    top = parse_toml(text)
    if "topology" in top.values:
        add_topology(top, folder / top.require("topology", parse_text))
    network = parse_network(top, lab=True, read=partial(read_table, folder=folder))
    flows = _parse_flows(top, network, folder)
    changes = _parse_changes(top, network, dict(flows), folder)
    times = [c.at for c in changes] + [flow.start for flow in flows.values()]
    stops = [flow.stop for flow in flows.values()]
    steps = _step_times(network, flows.values())
    if math.inf in stops:
        latest = max(time for time in (*times, *stops, *steps) if time < math.inf)
        stops = [latest + LAST_PHASE * network.interval]
    duration = top.get("duration", parse_time, max(stops))
    if max(times) >= duration:
        raise BadInput(
            f"something starts or changes at {max(times):g}s, but it ends at {duration:g}s"
        )
    if duration < network.interval:
        raise BadInput("it lasts less than one interval; lengthen it")
    if duration / network.interval * (len(flows) + len(network.every_link)) > MAX_ROWS:
        raise BadInput(f"its results would pass the limit of {MAX_ROWS:,} rows; shorten it")
    if len({*times, *stops, *steps}) * len(flows) > MAX_ROWS // 10:
        raise BadInput(f"flows times phases is over the limit of {MAX_ROWS // 10:,}")
    description = top.get("description", parse_text, "")
    return _checked(Scenario(name, description, network, (*flows.values(),), changes, duration))


def _parse_flows(top: Section, network: Network, folder: Path) -> dict[str, Flow]:
    routes, node = Routes(network), partial(parse_node, nodes=network.nodes)
    trees: dict[str, dict[str, tuple[str, ...]]] = {}
    lengths = {
        ends: min(length_of(line.imposed.delay, line.imposed.loss) for line in link.lines)
        for ends, link in network.links.items()
    }
    flows: dict[str, Flow] = {}
    for where, section in top.entries("flows", MAX_FLOWS):
        with error_context(where):
            section.allow({"name", "from", "to", "start", "stop", *KEYS})
            name = section.get("name", parse_name, f"s{len(flows) + 1}")
            if name in flows:
                raise BadInput(f"there is already a flow named {name}")
            sender, receiver = section.require("from", node), section.require("to", node)
            if sender not in trees:
                trees[sender] = routes.paths_from(sender)
            if receiver not in trees[sender]:
                raise BadInput(f"flow {name} has no route from {sender} to {receiver}; add a link")
            preferences = Preferences().changed(section.values, partial(read_table, folder=folder))
            ways = [trees[sender][receiver]]
            if network.by_price and ways[0][1:] and type(preferences.feedback) in STEERED_FEEDBACKS:
                ways = routes.candidates(ways[0], lengths)
            paths = tuple(map(network.crossed, ways))
            for path in paths:
                _check_path(name, [network.every_link[ends] for ends in path])
            start = section.get("start", partial(parse_time, zero=True), 0.0)
            stop = section.get("stop", parse_time, math.inf)
            if stop <= start:
                raise BadInput(f"flow {name} stops before it has started")
            flows[name] = Flow(name, sender, receiver, paths, preferences, start, stop)
    if not flows:
        raise BadInput("there are no flows; add [[flows]] tables with `from` and `to`")
    return flows


def _check_path(flow: str, links: list[Link]) -> None:
    if not 0 < len(links) <= MAX_HOPS:
        raise BadInput(f"flow {flow} crosses {len(links)} links, not 1 to {MAX_HOPS}")
    if not any(carried_by(link) or link.capacity_pps < math.inf for link in links):
        raise BadInput(
            f"nothing limits flow {flow}; give {links[0].title} a `capacity` or a `line`"
        )


def _parse_changes(
    top: Section, network: Network, flows: dict[str, Flow], folder: Path
) -> tuple[Change, ...]:
    timed, changes = [], []
    for where, section in top.entries("changes", MAX_CHANGES):
        with error_context(where):
            section.allow({"at", "between", "capacity", "flow", *KEYS})
            timed.append((section.require("at", parse_time), where, section))
    for at, where, section in sorted(timed, key=lambda entry: entry[0]):
        with error_context(where):
            if ("flow" in section.values) == ("between" in section.values):
                raise BadInput("say what changes: either a `flow`, or the link `between` two nodes")
            if "flow" in section.values:
                section.allow({"at", "flow", *KEYS})
                if (name := section.require("flow", parse_name)) not in flows:
                    raise unknown("flow", name, flows)
                read = partial(read_table, folder=folder)
                preferences = flows[name].preferences.changed(section.values, read)
                flows[name] = replace(flows[name], preferences=preferences)
                changes.append(Change(at, flow=flows[name]))
            else:
                section.allow({"at", "between", "capacity"})
                ends = section.require("between", partial(parse_ends, nodes=network.nodes))
                if ends not in network.links:
                    raise BadInput(f"there is no link between {ends[0]} and {ends[1]}")
                changes.append(Change(at, (ends, section.require("capacity", parse_rate))))
    return tuple(changes)


def _checked(scenario: Scenario) -> Scenario:
    """Refuse what the daemons would refuse, before anything runs."""
    for link in scenario.network.every_link.values():
        with error_context(link.title):
            check_link(link)
    seen: set[int] = set()
    for phase in scenario.phases:
        for flow in phase.flows:
            if id(flow) not in seen:
                seen.add(id(flow))
                with error_context(f"flow {flow.name}"):
                    phase.demand(flow)
                    if flow.preferences.group:
                        parse_group(flow.preferences.group, phase.network.groups)
                    _check_feedback(flow, phase.network)
                    _check_round_trip(flow, phase.network)
        for ends, total in phase.reserved_pps.items():
            link = phase.network.every_link[ends]
            if total > link.capacity_pps * 1.000001:
                raise BadInput(
                    f"at {phase.start:g}s the minimum rates on {link.title} add up to"
                    f" {format_rate(total)}, above its {format_rate(link.capacity_pps)};"
                    " lower them or raise the capacity"
                )
    return scenario


def _check_round_trip(flow: Flow, network: Network) -> None:
    seconds = 2 * sum(delay_of(network.every_link[ends]) for ends in flow.path)
    if seconds >= max(TIMEOUT, 3 * network.interval):
        raise BadInput(
            f"its round trip is {seconds:g}s, so its source would give up;"
            ' a bare delay is in seconds, so write one such as "20ms"'
        )


def _check_feedback(flow: Flow, network: Network) -> None:
    feedback = flow.preferences.feedback
    probe = Probe(Envelope(), 0, maximum=feedback.maximum, feedback=feedback.code)
    for probe.hop_count, ends in enumerate(flow.path):
        link = network.every_link[ends]
        try:
            feedback_of(probe).check_link(probe, link.name, link.law.marking_base)
        except Refused as refusal:
            raise BadInput(str(refusal)) from None
