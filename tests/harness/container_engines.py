"""A container engine for `compose.yaml`: Docker's where one answers, and otherwise podman's.

Podman runs on a host of the test's own that can pull nothing, so its three images are stand-ins,
made from Debian's packages and conda-forge's mailpit.
"""

import glob
import os
import secrets
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.harness.deliveries import write
from tests.harness.live_station import until
from tests.harness.network_namespaces import Host, need
from tests.harness.reference_data import REPOSITORY

IMAGES = "library/python:3.11-slim", "library/redis:7-alpine", "axllent/mailpit:v1.21"
BASE_ENVIRONMENT = (
    "PATH=/opt/venv/bin:/usr/sbin:/usr/bin",
    "PIP_NO_INDEX=1",
    "PIP_FIND_LINKS=/opt/wheels",
)
CONTAINERS = """
[containers]
default_ulimits = []
init_path = "/usr/bin/catatonit"
[network]
network_backend = "netavark"
network_config_dir = "{}/networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
"""
STORAGE = '[storage]\ndriver = "overlay"\ngraphroot = "{}/storage"\nrunroot = "/run/storage"\n'


def engine_for(site):
    return Docker(site) if Docker.answers() else Podman(site)


def run_or_skip(command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"the base image cannot be made here: {(done.stdout + done.stderr)[-500:]}")


class Docker:
    program = "docker"

    def __init__(self, site):
        self.project = f"dprep-test-{secrets.token_hex(3)}"
        # An internal network has no route out. The image has a name that is nobody else's.
        names = "watch", "schedule", "worker", "subscriptions", "web"
        images = "".join(f"  {name}: {{image: {self.project}}}\n" for name in names)
        own = f"services:\n{images}networks:\n  default: {{internal: true}}\n"
        write(site.folder, {"own.yaml": own.encode()})
        self._compose = f"docker compose -f compose.yaml -f {site.folder}/own.yaml"

    @staticmethod
    def answers():
        socket = "/var/run/docker.sock"
        asked = ["docker", "--host", f"unix://{socket}", "compose", "ls"]
        is_there = shutil.which("docker") and os.path.exists(socket)
        return is_there and subprocess.run(asked, capture_output=True).returncode == 0

    def sh(self, script, check=True):
        environment = os.environ | {"DOCKER_HOST": "unix:///var/run/docker.sock"}
        done = subprocess.run(script, shell=True, capture_output=True, text=True, env=environment)
        assert not (check and done.returncode), done.stderr
        return done.stdout if check else done

    def compose(self, words, check=True):
        start = f"cd {REPOSITORY} && REDIS_PASSWORD=s3cret {self._compose} -p {self.project}"
        return self.sh(f"{start} {words}", check)

    def up(self, options):
        self.compose(f"up --build {options}")

    def is_healthy(self, container):
        return (
            self.sh(f"docker inspect -f '{{{{.State.Health.Status}}}}' {container}") == "healthy\n"
        )

    def close(self):
        self.compose("down --volumes --rmi local", check=False)
        self.sh(f"docker rmi {self.project}", check=False)


class Podman(Docker):
    program = "podman"

    def __init__(self, site):
        need(
            "podman",
            "buildah",
            "runc",
            "catatonit",
            "docker-compose",
            "debootstrap",
            "micromamba",
            "iptables",
        )
        self._site, self.project, self._compose = site, "dprep", "docker-compose"
        folder = site.folder
        self._make_base(folder / "base")
        settings = {"containers.conf": CONTAINERS, "storage.conf": STORAGE}
        write(folder, {name: text.format(folder).encode() for name, text in settings.items()})
        self._environment = os.environ | {
            "CONTAINERS_CONF": f"{folder}/containers.conf",
            "CONTAINERS_STORAGE_CONF": f"{folder}/storage.conf",
            "DOCKER_HOST": "unix:///run/podman.sock",
            "COMPOSE_HTTP_TIMEOUT": "600",
        }
        self._host = Host(site.spawn, "engine")
        for own in ("/run", "/dev/shm", "/var/lib/containers", "/var/tmp"):
            self.sh(f"mkdir -p {own} && mount -t tmpfs none {own}")
        changes = " ".join(f"--change 'ENV {one}'" for one in BASE_ENVIRONMENT)
        self.sh(f"tar -C {folder}/base -c . | podman import {changes} - docker.io/{IMAGES[0]}")
        self.sh(f"podman tag docker.io/{IMAGES[0]} docker.io/{IMAGES[1]}")
        mail = f'FROM docker.io/{IMAGES[0]}\nENTRYPOINT ["/mailpit"]\n'
        write(folder / "mail", {"Dockerfile": mail.encode()})
        self.sh(f"podman build --tag docker.io/{IMAGES[2]} {folder}/mail")
        site.env = self._environment
        site.spawn(
            [
                *self._host.enter,
                "podman",
                "system",
                "service",
                "--time=0",
                "unix:///run/podman.sock",
            ]
        )
        until(lambda: self.sh("test -S /run/podman.sock", check=False).returncode == 0)

    @staticmethod
    def _make_base(base):
        """This alone uses the network, to install packages as any set-up does."""
        wheels, mail = base.with_name("wheels"), base.with_name("mailpit")
        packages = "python3,python3-venv,redis-server"
        pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", wheels]
        with (REPOSITORY / "pyproject.toml").open("rb") as file:
            project = tomllib.load(file)
        wanted = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
        extras = project["project"]["optional-dependencies"]
        wanted += [*extras["aws"], *extras["rdr"]]
        debian = ["debootstrap", "--variant=minbase", f"--include={packages}", "bookworm", base]
        constraints = "--constraint", REPOSITORY / "constraints.txt"
        conda = ["micromamba", "create", "--yes", "--prefix", mail, "--channel", "conda-forge"]
        with ThreadPoolExecutor() as pool:
            downloads = [
                ["unshare", "--mount", *debian],
                [*pip, *constraints, *wanted, "wheel", "async-timeout"],
                [*conda, "mailpit"],
            ]
            list(pool.map(run_or_skip, downloads))
        run_or_skip(["chroot", base, "python3", "-m", "venv", "/opt/venv"])
        wheels.rename(base / "opt/wheels")
        shutil.copy(mail / "bin/mailpit", base / "mailpit")
        (base / "data").mkdir()
        subprocess.run(["chroot", base, "chown", "redis:redis", "/data"], check=True)

    def sh(self, script, check=True):
        return self._host.sh(script, check, env=self._environment)

    def up(self, options):
        """With no systemd nothing runs the health checks, for which `depends_on` waits."""
        self.compose("up --detach redis")
        until(lambda: self.is_healthy("dprep_redis_1"))
        super().up(options)

    def is_healthy(self, container):
        return self.sh(f"podman healthcheck run {container}", check=False).returncode == 0

    def close(self):
        self.sh("podman rm --all --force --time 0", check=False)
        for group in (
            g
            for end in ("/*/", "")
            for top in ("/*", "")
            for g in glob.glob(f"/sys/fs/cgroup{top}/libpod_parent{end}")
        ):
            with suppress(OSError):  # it is in use, and so not ours
                os.rmdir(group)
