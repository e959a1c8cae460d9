"""Containers that boot a real systemd, on which to follow the manual."""

import re
import secrets
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from textwrap import dedent

from tests.deploy.stack import ROOT, container, inspect, run, succeeds
from tests.rigs.hosts import wait_for

# Not --privileged, under which systemd would take the host's devices and sysctls for its own.
FLAGS = [
    *("--cap-add=SYS_ADMIN", "--cap-add=NET_ADMIN", "--security-opt=apparmor=unconfined"),
    "--device=/dev/net/tun",
    "--cap-add=SYS_PTRACE",  # for a unit with both ProtectProc and PrivateUsers
    *("--cgroupns=private", "--tmpfs=/run", "--env=container=docker", "--dns=127.0.0.1"),
    *(f"--volume={ROOT}:/clone:ro", "--workdir=/clone"),
    *("--env=PIP_NO_INDEX=true", "--env=PIP_FIND_LINKS=/clone/deploy/wheels"),
]
# Docker's cgroup mounts are read-only. The new one shows only the container's own group.
# Its TUN node is a copy of the host's, and gets the mode that udev gives it on a real machine.
BOOT = """
chmod 666 /dev/net/tun &&
umount --recursive /sys/fs/cgroup && mount -t cgroup2 none /sys/fs/cgroup &&
mount --make-rshared / && exec /lib/systemd/systemd
"""


def blocks(words, pages="*.md"):
    """The manual's blocks of code that have these words."""
    text = "".join(page.read_text() for page in sorted(ROOT.glob(f"docs/{pages}")))
    return [dedent(b) for b in re.findall(r"```\w*\n(.*?) *```", text, re.S) if words in b]


def documented(words):
    return blocks(words, "deploy.md")[0]


@dataclass(frozen=True)
class Machine:
    name: str
    container: str
    address: str
    prefix: int

    def _shell(self, script):
        return "docker", "exec", "-i", self.container, "bash", "-eo", "pipefail", "-c", script

    def sh(self, script, input=""):
        """As root, in a read-only clone of the repository."""
        return run(*self._shell(script), input=input)

    def succeeds(self, script):
        return succeeds(*self._shell(f"exec < /dev/null; {script}"))

    def show(self, unit, name):
        return self.sh(f"systemctl show --value --property {name} {unit}")


@contextmanager
def booted(**images):
    """A machine of each name and image, all on one network that has no way out."""
    with ExitStack() as stack:
        network = run("docker", "network", "create", "--internal", f"ofc-{secrets.token_hex(4)}")
        stack.callback(run, "docker", "network", "rm", network)
        machines = []
        for name, image in images.items():
            made = stack.enter_context(
                container(*FLAGS, "--network", network, image, "sh", "-c", BOOT)
            )
            run("docker", "start", made)
            [link] = inspect(made)["NetworkSettings"]["Networks"].values()
            machines.append(Machine(name, made, link["IPAddress"], link["IPPrefixLen"]))
        wait_for(lambda: all(m.succeeds("systemctl is-active multi-user.target") for m in machines))
        yield machines
