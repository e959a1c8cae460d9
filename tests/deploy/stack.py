"""The real docker-compose.yml, brought up with no image registry."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from tests.rigs.hosts import wait_for

ROOT = Path(__file__).parents[2]
PUBLIC = {
    "OFC_BASE_IMAGE": "python:3.11-slim-bookworm",
    "OFC_PROMETHEUS_IMAGE": "prom/prometheus:v3.13.2",
}
# What each release of Debian has beside PACKAGES.
SUITES = {"bookworm": "prometheus", "trixie": "docker-compose"}
PACKAGES = "python3,python3-venv,systemd,dbus,mount,passwd,procps,iproute2,openssl,nftables"
PROGRAMS = ["a", "b", "c", "s1", "s2", "s3", "sink1", "sink2", "sink3"]


def run(*words, **options):
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=900, cwd=ROOT, **options
    )
    assert done.returncode == 0, f"{words}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout.strip()


def succeeds(*words):
    return subprocess.run(words, capture_output=True, timeout=60).returncode == 0


def inspect(thing):
    return json.loads(run("docker", "inspect", thing))[0]


def dashboard_queries():
    panels = json.loads((ROOT / "deploy/grafana/dashboards/ofc.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


def build_cache():
    records = run("docker", "system", "df", "--verbose", "--format", "{{json .BuildCache}}")
    return {record["ID"] for record in json.loads(records)}


def inventory():
    """Everything that the engine holds."""
    lists = ["container", "-a"], ["image", "-a"], ["network"], ["volume"]
    return {
        (kind, thing)
        for kind, *flags in lists
        for thing in run("docker", kind, "ls", "-q", *flags).split()
    } | {("cache", record) for record in build_cache()}


@contextmanager
def debian(suite):
    """An image of that release, made from its packages."""
    assert shutil.which("mmdebstrap"), "install mmdebstrap"
    image, packages = f"ofc-{suite}-{secrets.token_hex(4)}", f"{PACKAGES},{SUITES[suite]}"
    with tempfile.TemporaryDirectory() as folder:
        tar = Path(folder, "debian.tar")
        run("mmdebstrap", "--variant=essential", f"--include={packages}", suite, tar)
        run("docker", "import", "--change", "CMD sh", tar, image)
    try:
        yield image
    finally:
        run("docker", "rmi", image)


@contextmanager
def container(*words):
    """One that is made with these words and not yet started."""
    made = run("docker", "create", *words)
    try:
        yield made
    finally:
        run("docker", "rm", "--force", "--volumes", made)


@contextmanager
def base_images(bookworm=None):
    """The variables that name them: the public ones if they are here, or else Debian's packages."""
    if all(succeeds("docker", "image", "inspect", image) for image in PUBLIC.values()):
        yield PUBLIC
        return
    entry = 'ENTRYPOINT ["prometheus", "--config.file=/etc/prometheus/prometheus.yml"]'
    with ExitStack() as stack:
        base = bookworm or stack.enter_context(debian("bookworm"))
        with container("--network=none", base) as made:
            prometheus = f"{base}-prometheus"
            run("docker", "commit", "--change", entry, "--change", "CMD []", made, prometheus)
        stack.callback(run, "docker", "rmi", prometheus)
        yield dict(zip(PUBLIC, [base, prometheus], strict=True))


@contextmanager
def wheels():
    """Fetch on the host what pip installs in the containers, for each release's Python."""
    project, folder = tomllib.loads((ROOT / "pyproject.toml").read_text()), ROOT / "deploy/wheels"
    wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
    before, flags = set(folder.iterdir()), ["--only-binary=:all:", "--dest", folder, *wanted]
    try:
        for version in "3.11", "3.13":
            run(sys.executable, "-m", "pip", "download", "--python-version", version, *flags)
        yield
    finally:
        for wheel in set(folder.iterdir()) - before:
            wheel.unlink()


class Stack:
    def __init__(self, images, *command):
        self.env = os.environ | images | {"OFC_OFFLINE": "true"}
        self._command, self._project = command, f"ofc{secrets.token_hex(4)}"

    def compose(self, *words):
        files = "-f", "docker-compose.yml", "-f", "tests/deploy/isolated.yml"
        return run(*self._command, "--project-name", self._project, *files, *words, env=self.env)

    @contextmanager
    def built(self):
        before = build_cache()
        try:
            self.compose("build")
            yield self
        finally:
            self.compose("down", "--volumes", "--rmi", "local")
            if made := "|".join(build_cache() - before):
                run("docker", "builder", "prune", "--all", "--force", "--filter", f"id={made}")

    def up(self, **variables):
        """Everything but Grafana, whose server Debian lacks."""
        self.env |= {f"OFC_{key.upper()}": str(value) for key, value in variables.items()}
        self.compose("down", "--volumes")
        self.compose("up", "--detach", "prometheus", *PROGRAMS)
        self._prometheus = self.addresses("prometheus")[f"{self._project}_monitoring"]
        wait_for(self._answers, 60)

    def _fetch(self, path):
        with build_opener(ProxyHandler({})).open(
            f"http://{self._prometheus}:9090{path}", timeout=10
        ) as response:
            return response.read()

    def _answers(self):
        try:
            return self._fetch("/-/ready")
        except OSError:
            return False

    def container(self, service):
        return self.compose("ps", "-q", service)

    def addresses(self, service):
        networks = inspect(self.container(service))["NetworkSettings"]["Networks"]
        return {name: network["IPAddress"] for name, network in networks.items()}

    def query(self, expression, label="flow", **more):
        answer = self._fetch("/api/v1/query?" + urlencode({"query": expression, **more}))
        series = json.loads(answer)["data"]["result"]
        return {each["metric"].get(label): float(each["value"][1]) for each in series}
