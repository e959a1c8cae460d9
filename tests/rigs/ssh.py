"""A real sshd, and the options with which ssh logs in to it as root."""

from pathlib import Path

from tests.rigs.namespaces import Site


def start_sshd(hosts, site):
    folder = hosts.folder
    Path("/run/sshd").mkdir(exist_ok=True)
    Site().run(f"cd {folder}; for key in host user; do ssh-keygen -qt ed25519 -N '' -f $key; done")
    settings = f"-oAuthorizedKeysFile={folder}/user.pub", "-oStrictModes=no", "-oUseDNS=no"
    words = "/usr/sbin/sshd", "-De", "-f", "/dev/null", "-h", folder / "host", *settings
    hosts.start(*words, "-oUsePAM=yes", "-oPidFile=none", within=site.within).says("listening")
    return (
        f"ssh -F /dev/null -i {folder}/user -o BatchMode=yes -o StrictHostKeyChecking=no"
        " -o UserKnownHostsFile=/dev/null -o LogLevel=error"
    )
