"""A scenario on real sockets: an `ofcd` for each node, and an `ofc` for each source and sink.

At speed N the interval, buffers and delays are N times shorter, and every rate and the rate unit
are N times higher, so the laws see the same numbers. Python takes a while to start, so all the
sources start first and wait for a cue. A line's time starts when a daemon first reads it, so the
network file has no `line` until that cue.
"""

import csv
import json
import math
import signal
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ofc.lab.imposed import mean_pps
from ofc.lab.processes import Processes, free_ports
from ofc.lab.results import FlowRow, LineRow, LinkRow, Trace
from ofc.lab.scenario import Flow, Phase, Scenario
from protocol.errors import BadInput, OfcError
from protocol.network.capacity import Capacity, Steps
from protocol.network.capacity import Trace as Recording
from protocol.network.link_keys import MIN_INTERVAL
from protocol.network.model import EVERYONE, LineSettings, Link, Network
from protocol.parsing import choices
from protocol.schemes.feedback import FEEDBACKS
from protocol.schemes.laws import LAWS
from protocol.schemes.rules import RULES
from protocol.schemes.utilities import UTILITIES, Table

MAX_PROCESSES = 300
SINK_PORT = 5001

Stats = list[dict[str, str]]


def run(scenario: Scenario, speed: float, progress: Callable[[float], object]) -> Trace:
    """`progress` is given the scenario's time, now and then."""
    network = scenario.network
    if scenario.lines and speed != 1:
        raise BadInput("--speed: a link measures its `line` in real time; leave the flag out")
    shortest = min(
        network.interval, *(link.measurement_interval for link in network.every_link.values())
    )
    if shortest / speed < MIN_INTERVAL * 0.999999:
        raise BadInput(f"--speed: at most {shortest / MIN_INTERVAL:g} for this scenario's interval")
    sinks = list(dict.fromkeys(flow.receiver for flow in scenario.flows))
    if len(network.nodes) + len(sinks) + len(scenario.flows) > MAX_PROCESSES:
        raise BadInput(f"it needs over {MAX_PROCESSES} processes; use `ofc lab simulate`")
    with tempfile.TemporaryDirectory(prefix="ofc-") as name, Processes(Path(name)) as processes:
        stage = _Run(scenario, speed, Path(name), processes)
        stage.set_up(sinks)
        stage.play(progress)
        flows = sorted(stage.flow_rows(), key=lambda row: row.time)
        return Trace(flows, stage.link_rows(), stage.line_rows())


class _Run:
    def __init__(
        self, scenario: Scenario, speed: float, folder: Path, processes: Processes
    ) -> None:
        self._scenario, self._speed, self._folder = scenario, speed, folder
        self._processes, self._file = processes, folder / "network.toml"
        nodes = scenario.network.nodes
        links = scenario.network.links.values()
        bonded = [line.name for link in links for line in link.lines if link.bonded]
        ports = iter(free_ports(len(nodes) + len(bonded)))
        self._ports = dict(zip(nodes, ports, strict=False))
        self._line_ports = dict(zip(bonded, ports, strict=True))
        self._began = 0.0  # Unix time
        interval = scenario.network.interval
        self._ticks = np.arange(int(scenario.duration / interval + 1e-6) + 1) * interval

    def _write_network(self, network: Network, *, started: bool) -> None:
        speed = self._speed
        lines = [f"interval = {network.interval / speed:.12g}"]
        lines.append(f'rate_unit = "{network.rate_unit_pps * speed}pps"')
        lines += ['routes = "price"'] * network.by_price
        for access in list(network.access.values())[:1]:  # they are all alike
            lines += _assignments(self._law_keys(access))
        for name, node in network.nodes.items():
            lines += [f'[nodes."{name}"]', f'address = "{self._ports[name]}"', f"id = {node.id}"]
            lines += [f"max_weight = {node.max_weight}"] if node.max_weight else []
            lines += _assignments(self._access_keys(network, name, started))
        for name, group in network.groups.items():
            lines += [f'[groups."{name}"]', f"weight = {group.weight}"]
            lines += [f'parent = "{group.parent}"'] if group.parent else []
            if group.max_rate_pps < math.inf:
                lines.append(f'max_rate = "{group.max_rate_pps * speed}pps"')
        for (one, other), link in network.links.items():
            if one > other:
                continue
            both = link, network.links[other, one]
            keys = {"between": [one, other], "cost": link.cost, **self._rate_keys(both)}
            keys |= self._law_keys(link)
            if ceiling := link.fixed_ceiling_pps:
                keys["ceiling"] = self._spell(ceiling, "none")
            pairs = list(zip(link.lines, both[1].lines, strict=True))
            if not link.bonded:
                keys |= self._imposed_keys(pairs.pop(), started)
            lines += _table("links", keys)
            for pair in pairs:
                keys = {
                    "standby": pair[0].standby,
                    "ends": [self._line_ports[e.name] for e in pair],
                }
                keys |= self._rate_keys(pair) | self._imposed_keys(pair, started)
                lines += _table("links.lines", keys)
        draft = self._file.with_suffix(".new")
        draft.write_text("\n".join(lines), encoding="utf-8")
        draft.replace(self._file)

    def _law_keys(self, link: Link) -> dict[str, object]:
        times = "buffer", "feedback_interval", "measurement_interval"
        return {
            "estimate": "declared" if link.declared else "count",
            "law": choices.name_in(LAWS, link.law),
            **choices.settings(link.law),
            **{key: getattr(link, key) for key in ("average", "target_delay")},
            "repair": bool(link.repair),
            **{key: self._scaled(getattr(link, key)) for key in times},
        }

    def _access_keys(self, network: Network, node: str, started: bool) -> dict[str, object]:
        keys: dict[str, object] = {}
        for key, ends in ("uplink", (node, EVERYONE)), ("downlink", (EVERYONE, node)):
            link = network.access.get(ends)
            keys[key] = self._spell(link.capacity_pps) if link and link.priced else "none"
            if link and (carries := link.lines[0].imposed.carries) and started:
                keys[f"{key}_line"] = self._line(carries)
                keys["line_buffer"] = link.lines[0].imposed.buffer_bytes
        return keys

    def _scaled(self, seconds: float) -> float:
        return float(f"{seconds / self._speed:.12g}")

    def _spell(self, rate_pps: float, unlimited: str = "auto") -> str:
        return unlimited if rate_pps == math.inf else f"{rate_pps * self._speed}pps"

    def _imposed_keys(self, both: Sequence[LineSettings], started: bool) -> dict[str, object]:
        first, carried = both[0].imposed, [each.imposed.carries for each in both]
        keys: dict[str, object] = {"delay": self._scaled(first.delay), "loss": first.loss}
        if first.carries and started:
            keys["line"] = [self._line(each) for each in carried if each]
        return keys | {"line_buffer": first.buffer_bytes}

    def _rate_keys(self, both: Sequence[Link | LineSettings]) -> dict[str, object]:
        keys: dict[str, object] = {"capacity": [self._spell(each.capacity_pps) for each in both]}
        if both[0].min_capacity_pps:
            keys["min_capacity"] = [self._spell(each.min_capacity_pps) for each in both]
        return keys

    def _line(self, line: Capacity) -> object:
        if isinstance(line, Steps):
            return [[at, f"{rate}pps"] for at, rate in zip(line.times, line.rates_pps, strict=True)]
        assert isinstance(line, Recording)
        path = self._folder / f"{id(line)}.trace"
        if not path.exists():
            path.write_text("".join(f"{1000 * at:.3f}\n" for at in line.times))
        return str(path)

    def _words(self, flow: Flow) -> dict[str, str | None]:
        preferences, speed = flow.preferences, self._speed
        utility = choices.spell(UTILITIES, preferences.utility)
        if isinstance(table := preferences.utility, Table):
            points = zip(table.rates_pps, table.values, strict=True)
            path = self._folder / f"{id(table)}.csv"
            path.write_text("".join(f"{rate * speed}pps,{value}\n" for rate, value in points))
            utility = f"table:{path}"
        return {
            "utility": utility,
            "weight": repr(preferences.weight),
            "rule": choices.spell(RULES, preferences.rule),
            "feedback": choices.spell(FEEDBACKS, preferences.feedback),
            "min_rate": f"{preferences.min_rate_pps * speed}pps",
            "max_rate": f"{most * speed}pps" if (most := preferences.max_rate_pps) else None,
            "group": preferences.group,
        }

    def _start(self, name: str, module: str, *arguments: object) -> None:
        self._processes.start(name, module, *arguments, "--stats", self._folder / f"{name}.csv")

    def set_up(self, sinks: list[str]) -> None:
        processes = self._processes
        self._write_network(self._scenario.network, started=False)
        for node in self._ports:
            self._start(
                f"daemon {node}", "ofcd", "--config", self._file, "--node", node, "--emulate"
            )
        self._await(lambda name: "listening" in processes.output(name, "err"))
        for node in sinks:
            self._start(f"sink {node}", "ofc", "sink", SINK_PORT, *self._client(node))
        for flow in self._scenario.flows:
            target = f"{flow.receiver}:{SINK_PORT}"
            self._start(f"flow {flow.name}", "ofc", "source", target, *self._client(flow.sender))
        self._await(lambda name: name.startswith("daemon") or processes.output(name))

    def _client(self, node: str) -> tuple[object, ...]:
        return "--daemon", self._ports[node], "--json", "--timeout", 30, "--cued"

    def _await(self, is_ready: Callable[[str], object]) -> None:
        deadline = time.monotonic() + 30 + len(self._processes.running)
        while waiting := [name for name in self._processes.running if not is_ready(name)]:
            self._processes.check()
            if time.monotonic() > deadline:
                raise OfcError(f"{waiting[0]} did not start in time")
            time.sleep(0.05)

    def play(self, progress: Callable[[float], object]) -> None:
        processes, scenario = self._processes, self._scenario
        self._began, zero = time.time(), time.monotonic()
        before = Phase(0, 0, scenario.network, ())
        for phase in [*scenario.phases, Phase(scenario.duration, 0, scenario.network, ())]:
            while (wait := zero + phase.start / self._speed - time.monotonic()) > 0:
                if wait > 0.1:
                    processes.check()
                    progress((time.monotonic() - zero) * self._speed)
                time.sleep(0.05 if wait > 0.1 else wait)
            lines_start = scenario.lines and not phase.start
            if phase.end and (lines_start or phase.network is not before.network):
                self._write_network(phase.network, started=True)
                for node in self._ports:
                    processes.running[f"daemon {node}"].send_signal(signal.SIGHUP)
            for name in {flow.name for flow in before.flows} - {flow.name for flow in phase.flows}:
                processes.tell(f"flow {name}", None)
            for flow in phase.flows:
                if flow not in before.flows:
                    processes.tell(f"flow {flow.name}", json.dumps(self._words(flow)))
            before = phase
        progress(scenario.duration)
        time.sleep(scenario.network.interval / self._speed)  # for the daemons' last rows
        self._await(lambda name: name[:4] != "flow" or processes.running[name].poll() == 0)
        processes.stop([name for name in processes.running if name.startswith("sink")])

    def _stats(self, name: str, key: str) -> dict[str, Stats]:
        rows = defaultdict(list)
        with (self._folder / f"{name}.csv").open(encoding="utf-8") as file:
            for row in csv.DictReader(file):
                if None not in row.values():
                    rows[row[key]].append(row)
        return rows

    def _times(self, rows: Stats) -> list[float]:
        return [(float(row["unix_time"]) - self._began) * self._speed for row in rows]

    def _per_tick(self, times: list[float], totals: list[float]) -> list[float]:
        """What a counter, read at times of its own, gained in each interval."""
        return list(np.diff(np.interp(self._ticks, times, totals)).tolist())

    def _latest(self, times: list[float], rows: Stats, key: str, ahead: float) -> list[float]:
        at = np.searchsorted(times, self._ticks[1:] + ahead * self._ticks[1], "right") - 1
        return [float(rows[max(index, 0)][key]) for index in at]

    def _counters(self, process: str, rows: Stats) -> tuple[list[float], list[float]]:
        """A client's packets and losses in each interval, from the flow's start to its summary."""
        times = self._times(rows)
        start = times[0] - float(rows[0]["time"]) * self._speed
        packets = [float(row["packets"]) for row in rows]
        lost = np.cumsum([float(row["lost"]) for row in rows]).tolist()
        for line in self._processes.output(process).splitlines():
            if '"summary"' in line and (summary := json.loads(line))["flow"] == rows[0]["flow"]:
                times.append(max(start + summary["time"] * self._speed, times[-1]))
                packets.append(summary["packets"])
                lost.append(max(summary["lost"], lost[-1]))
        times = [start, *times]
        return self._per_tick(times, [0, *packets]), self._per_tick(times, [0, *lost])

    def flow_rows(self) -> Iterator[FlowRow]:
        interval = self._scenario.network.interval
        for flow in self._scenario.flows:
            source, sink = f"flow {flow.name}", f"sink {flow.receiver}"
            for name, rows in self._stats(source, "flow").items():
                sent, _ = self._counters(source, rows)
                arrivals, nothing = self._stats(sink, "flow")[name], [0.0] * len(sent)
                received, lost = self._counters(sink, arrivals) if arrivals else (nothing, nothing)
                prices = self._latest(self._times(rows), rows, "price", 0.1)
                for at, (end, losses) in enumerate(zip(self._ticks[1:], _whole(lost), strict=True)):
                    if flow.start + 1e-9 < end < flow.stop + interval - 1e-9:
                        rates = sent[at] / interval, received[at] / interval
                        yield FlowRow(round(float(end), 9), flow.name, *rates, prices[at], losses)

    def link_rows(self) -> list[LinkRow]:
        interval, result = self._scenario.network.interval, []
        for node in self._ports:
            for name, rows in self._stats(f"daemon {node}", "link").items():
                if name in self._line_ports:
                    continue
                times = self._times(rows)
                sent, dropped = (
                    self._per_tick(
                        [times[0] - interval, *times], [0, *(float(r[key]) for r in rows)]
                    )
                    for key in ("packets", "dropped")
                )
                prices = self._latest(times, rows, "price", 0)
                delays = self._latest(times, rows, "queue_delay_seconds", 0.5)
                for at, (end, drops) in enumerate(
                    zip(self._ticks[1:], _whole(dropped), strict=True)
                ):
                    rate, delay = (sent[at] + dropped[at]) / interval, delays[at] * self._speed
                    result.append(
                        LinkRow(round(float(end), 9), name, rate, prices[at], delay, drops)
                    )
        return sorted(result, key=lambda row: row.time)

    def line_rows(self) -> list[LineRow]:
        interval, result = self._scenario.network.interval, []
        links = map(self._scenario.network.every_link.__getitem__, self._scenario.lines)
        for node, line in ((link.node, line) for link in links for line in link.lines):
            imposed = line.imposed
            assert imposed.carries
            rows = self._stats(f"daemon {node}", "link")[line.name]
            times = self._times(rows)
            capacities, trips, losses = (
                self._latest(times, rows, key, 0)
                for key in ("capacity_pps", "round_trip_seconds", "loss")
            )
            sent = self._per_tick(times, [float(row["packets"]) for row in rows])
            lost = _whole([loss * packets for loss, packets in zip(losses, sent, strict=True)])
            for at, end in enumerate(self._ticks[1:].tolist()):
                # Not the daemon's line delay, which takes a queue that stays for the line's own.
                delay = max(trips[at] - 2 * imposed.delay, 0)
                real = mean_pps(imposed.carries, end - interval, end)
                row = LineRow(round(end, 9), line.name, real, capacities[at], delay, lost[at])
                result.append(row)
        return sorted(result, key=lambda row: row.time)


def _table(name: str, keys: dict[str, object]) -> list[str]:
    return [f"[[{name}]]", *_assignments(keys)]


def _assignments(keys: dict[str, object]) -> list[str]:
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]


def _whole(gains: list[float]) -> list[int]:
    """Whole numbers with the same running total."""
    return [int(gain) for gain in np.diff(np.round(np.cumsum([0, *gains])))]
