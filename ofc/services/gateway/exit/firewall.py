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
    entries = json.loads(run_program("nft", "--json", "list", *what.split()))["nftables"]
    return [entry[kind] for entry in entries if kind in entry]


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
        own = [rule for rule in rules if rule.get("comment") == COMMENT]
        last = next((rule for rule in rules if _refuses_all(rule)), None)
        commands = [f"delete rule {place} handle {rule['handle']}" for rule in own if not is_open]
        if is_open and not own and last:
            commands.append(f"insert rule {place} position {last['handle']} {_ACCEPT}")
        elif is_open and not own and chain.get("policy") == "drop":
            commands.append(f"add rule {place} {_ACCEPT}")
        yield from ((f"the chain {place}", ("nft", command)) for command in commands)


def _refuses_all(rule: Any) -> bool:
    steps = [step for step in rule["expr"] if not step.keys() & {"counter", "log"}]
    return len(steps) == 1 and bool(steps[0].keys() & {"drop", "reject"} or "REJECT" in str(steps))


def _legacy_changes(is_open: bool) -> Iterator[tuple[str, tuple[str, ...]]]:
    for program in filter(None, map(_legacy_program, _LEGACY)):
        policy, *rules = run_program(program, "--wait", "--list-rules", "FORWARD").splitlines()
        has_own = any(COMMENT in rule for rule in rules)
        ends = (n for n, rule in enumerate(rules, 1) if rule.split()[2:4] in _LEGACY_REFUSALS)
        last = next(ends, len(rules) + 1 if policy.endswith("DROP") else 0)
        chain, *rule = _LEGACY_ACCEPT
        if is_open and last and not has_own:
            yield program, (program, "--wait", "--insert", chain, str(last), *rule)
        elif has_own and not is_open:
            yield program, (program, "--wait", "--delete", chain, *rule)


def _legacy_program(name: str) -> str | None:
    """If the host uses the older iptables. To ask that one would make its table appear."""
    try:
        is_used = "filter" in Path("/proc/net", _LEGACY[name]).read_text()
    except PermissionError:  # only root may read it
        is_used = bool(find_program(name)) and "legacy" in run_program(name, "--version")
    except OSError:
        is_used = False
    return next(filter(find_program, (f"{name}-legacy", name)), None) if is_used else None
