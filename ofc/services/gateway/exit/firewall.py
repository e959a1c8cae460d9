"""The host's firewalls: the node's own table, and a way through the others.

A packet must be accepted by every chain on its hook. So each chain that drops all that it has not
accepted, as Docker's does, gets one rule just before that drop. Its other rules still come first.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ofc.services.gateway.exit.ruleset import NOTES, TABLE
from protocol.errors import OfcError
from protocol.io.programs import find_program, run_program
from protocol.network.exits import INSIDE

COMMENT = "ofc exit"
_ACCEPT = f'meta mark & {INSIDE:#x} == {INSIDE:#x} counter accept comment "{COMMENT}"'
_LEGACY_ACCEPT = (
    *("FORWARD", "-m", "mark", "--mark", f"{INSIDE:#x}/{INSIDE:#x}"),
    *("-m", "comment", "--comment", COMMENT, "-j", "ACCEPT"),
)
_LEGACY_REFUSALS = ["-j", "DROP"], ["-j", "REJECT"]
_LEGACY = {"iptables": "ip_tables_names", "ip6tables": "ip6_tables_names"}


def _list(what: str, kind: str) -> list[Any]:
    text = run_program("nft", "--json", "list", *what.split())
    try:
        return [entry[kind] for entry in json.loads(text)["nftables"] if kind in entry]
    except ValueError:
        raise OfcError(f"nft has listed {what} in a form that cannot be read") from None


def read_table() -> str:
    """Without its sets' members. Empty if there is none."""
    with suppress(OfcError):
        return run_program("nft", "--terse", "list", "table", *TABLE.split())
    return ""


def read_notes() -> list[str]:
    with suppress(OfcError):
        return [rule["comment"] for rule in _list(f"chain {TABLE} {NOTES}", "rule")]
    return []


def write_table(text: str) -> None:
    """In one step. With no text, it is only deleted."""
    run_program("nft", "--file", "-", stdin=f"add table {TABLE}\ndelete table {TABLE}\n{text}")


def set_passage(is_open: bool) -> list[str]:
    """Have every other firewall forward what is marked INSIDE, or no longer. Returns faults."""
    faults = []
    for firewall, words in [*_nft_changes(is_open), *_legacy_changes(is_open)]:
        try:
            run_program(*words)
        except OfcError as error:
            faults.append(f"let {firewall} forward packets with the mark {INSIDE:#x}: {error}")
    return faults


def _nft_changes(is_open: bool) -> Iterator[tuple[str, tuple[str, ...]]]:
    for chain in _list("chains", "chain"):
        table = f"{chain['family']} {chain['table']}"
        if chain.get("hook") != "forward" or chain["family"] == "bridge" or table == TABLE:
            continue
        place = f"{table} {chain['name']}"
        rules = _list(f"chain {place}", "rule")
        own = [n for n, rule in enumerate(rules) if rule.get("comment") == COMMENT]
        ends = [n for n, rule in enumerate(rules) if _refuses_all(rule)]
        ends += [len(rules) - 1] * (bool(rules) and _jumps_to_refuse(table, rules[-1]))
        ends += [len(rules)] * (chain.get("policy") == "drop")
        if own == [end - 1 for end in ends[:1] if is_open]:
            continue
        commands = [f"delete rule {place} handle {rules[n]['handle']}" for n in own]
        for end in ends[:1] if is_open else ():
            before = f"insert rule {place} position {rules[end]['handle']}" if rules[end:] else ""
            commands.append(f"{before or f'add rule {place}'} {_ACCEPT}")
        yield f"the chain {place}", ("nft", "; ".join(commands))


def _only_step(rule: Any) -> dict[str, Any]:
    """What it does to every packet. Empty if it has a condition."""
    steps = [step for step in rule["expr"] if not step.keys() & {"counter", "log"}]
    return steps[0] if len(steps) == 1 and isinstance(steps[0], dict) else {}


def _refuses_all(rule: Any) -> bool:
    step = _only_step(rule)
    if "xt" in step:  # a target of iptables, which an early nft does not name
        return not step["xt"] or step["xt"].get("name") == "REJECT"
    return "drop" in step or "reject" in step


def _jumps_to_refuse(table: str, rule: Any) -> bool:
    if not (jump := _only_step(rule).get("jump")):
        return False
    return any(map(_refuses_all, _list(f"chain {table} {jump['target']}", "rule")))


def _legacy_changes(is_open: bool) -> Iterator[tuple[str, tuple[str, ...]]]:
    chain, *accept = _LEGACY_ACCEPT
    for program in filter(None, map(_legacy_program, _LEGACY)):
        policy, *rules = run_program(program, "--wait", "--list-rules", chain).splitlines()
        own = [n for n, rule in enumerate(rules) if COMMENT in rule]
        ends = [n for n, rule in enumerate(rules) if rule.split()[2:4] in _LEGACY_REFUSALS]
        ends += [len(rules)] * policy.endswith("DROP")
        if own == [end - 1 for end in ends[:1] if is_open]:
            continue
        for end in ends[:1] if is_open else ():
            yield program, (program, "--wait", "--insert", chain, str(end + 1), *accept)
        for _ in own:
            yield program, (program, "--wait", "--delete", chain, *accept)


def _legacy_program(name: str) -> str | None:
    """If the host uses the older iptables. To ask that one would make its table appear."""
    try:
        is_used = "filter" in Path("/proc/net", _LEGACY[name]).read_text()
    except PermissionError:  # only root may read it
        is_used = bool(find_program(name)) and "legacy" in run_program(name, "--version")
    except OSError:
        is_used = False
    return next(filter(find_program, (f"{name}-legacy", name)), None) if is_used else None
