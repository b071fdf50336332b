"""The fleet of `compose.yaml`, as processes; and the package outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from dprep.simulator.deliveries import Fault
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, edos, write
from tests.harness.live_station import ANCHOR, Mailbox, Site, certificates, free_port, get, program
from tests.harness.products import paths
from tests.harness.reference_data import REPOSITORY
from workers.monitoring.console.pages import create_app
from workers.station import Station


@pytest.fixture(scope="module")
def services():
    command = [program("docker-compose"), "--file", REPOSITORY / "compose.yaml", "config"]
    environment = os.environ | {"REDIS_PASSWORD": "s3cret"}
    checked = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
    every = yaml.safe_load(checked.stdout)["services"]
    return {name: one for name, one in every.items() if "profiles" not in one}


def test_compose_is_valid_unprivileged_checked_and_scalable(services):
    for service in services.values():
        assert service["user"] not in ("root", "0") and service["healthcheck"]["test"]
    assert "ports" not in services["redis"]
    assert not {"ports", "container_name", "hostname"} & services["worker"].keys()
    assert "appendonly yes" in (REPOSITORY / "config/redis.conf").read_text()


@pytest.mark.long
def test_the_commands_of_compose_run_a_station(tmp_path, services):
    program("redis-server")
    redis_port, web_port = str(free_port()), str(free_port())
    with Mailbox() as mailbox, Site(tmp_path) as site:
        # Only addresses and mounts change: a container's names become loopback and tmp_path.
        here = {
            "/station": str(site.root),
            "/data": str(tmp_path),
            "/etc/dprep": str(REPOSITORY / "config"),
            "@redis:": "@127.0.0.1:",
            "mail:1025": f"127.0.0.1:{mailbox.start().port}",
            "0.0.0.0": "127.0.0.1",
        }

        def local(text):
            text = {"6379": redis_port, "8350": web_port}.get(text, text)
            for old, new in (("-p 6379", redis_port), (":6379/", redis_port), (":8350/", web_port)):
                text = text.replace(old, old.replace("6379", new).replace("8350", new))
            return next((text.replace(old, new) for old, new in here.items() if old in text), text)

        site.env["PATH"] = f"{Path(sys.executable).parent}:{site.env['PATH']}"
        del services["mail"]
        for service in services.values():
            site.env |= {name: local(value) for name, value in service["environment"].items()}
        site.configure({"station.redis_url": site.env["DPREP_STATION_REDIS_URL"]})
        for name in (*services, "worker"):
            confined = ["--bind", "127.0.0.1"] if name == "redis" else []
            site.spawn([*map(local, services[name]["command"]), *confined])
        site.until(lambda: site.log.count("Ready for") == 3 and "The console is at" in site.log)
        site.run("boot", ANCHOR)
        files = edos(range(3), [Fault("gap", at(APRIL + 1, 99), 400)])
        site.drop(files)
        site.settle()

        site.assert_same_as_process(files)
        assert len(mailbox.messages) == 1 and "s3cret" not in site.log
        for name, service in services.items():
            kind, *check = map(local, service["healthcheck"]["test"])
            assert subprocess.run(check, shell=kind == "CMD-SHELL", env=site.env).returncode == 0, (
                name
            )
        for part in site.processes[::-1]:
            if "redis-server" not in part.args:
                part.terminate()
                assert part.wait(30) == 0, part.args
        site.run("health", "--part", "watch", status=1)


@pytest.mark.long
def test_redis_with_tls_and_a_password(tmp_path):
    authority, certificate = certificates(tmp_path)
    port = free_port()
    url = f"rediss://:p%40ss@127.0.0.1:{port}/2"
    with Site(tmp_path, {"station.redis_url": f"{url}?ssl_ca_certs={authority}"}) as site:
        site.spawn([
            program("redis-server"), "--bind", "127.0.0.1", "--port", 0, "--tls-port", port,
            "--tls-cert-file", certificate, "--tls-key-file", certificate,
            "--tls-auth-clients", "no", "--requirepass", "p@ss", "--save", "", "--dir", tmp_path,
        ])  # fmt: skip
        site.serve().drop(edos([0]))
        site.settle()
        assert list(paths(site.archive)) == [APRIL]
        assert (
            "certificate verify failed"
            in site.run("health", f"--set=station.redis_url={url}", status=1).output
        )


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    for name in ("dprep", "workers"):
        shutil.copytree(REPOSITORY / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(REPOSITORY / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("*.whl"))) as wheel:
        wheel.extractall(target)
    port = free_port()
    with Site(tmp_path, {"web.port": port}, env={"PYTHONPATH": str(target)}) as site:
        where = [sys.executable, "-P", "-c", "import dprep, workers; print(dprep, workers)"]
        assert subprocess.check_output(where, env=site.env, text=True).count(str(target)) == 2
        Station.open(site.root, create=True)
        site.spawn([sys.executable, "-P", "-m", "dprep", "web", site.root])
        site.until(lambda: "The console is at" in site.log)
        for page, text in (("", b"Not running"), ("static/console.css", b".verdict")):
            assert text in get(f"http://127.0.0.1:{port}/{page}")[1]


def test_the_library_never_imports_the_station():
    code = (
        "import pkgutil, sys, dprep\n"
        "for module in pkgutil.walk_packages(dprep.__path__, 'dprep.'): __import__(module.name)\n"
        "print(*{'workers', 'celery', 'redis', 'watchdog', 'flask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_systemd_unit_and_the_alert_rules_pass_their_own_programs(tmp_path):
    unit, rules = REPOSITORY / "config/dprep.service", REPOSITORY / "config/alerts.yml"
    for command in (
        [program("systemd-analyze"), "verify", unit],
        [program("systemd-analyze"), "security", "--offline=true", "--threshold=39", unit],
        [program("promtool"), "check", "rules", rules],
    ):
        checked = subprocess.run(command, capture_output=True, text=True)
        assert checked.returncode == 0 and "dprep.service" not in checked.stderr, checked.stderr
    exposed = create_app(Station.open(tmp_path, create=True)).test_client().get("/metrics").text
    assert all(f"# TYPE {name} " in exposed for name in re.findall(r"dprep_\w+", rules.read_text()))


@pytest.mark.long
def test_a_german_locale_in_the_calling_program_changes_nothing(tmp_path):
    subprocess.run(
        [program("localedef"), "-i", "de_DE", "-f", "UTF-8", tmp_path / "de_DE.UTF-8"], check=True
    )
    code = (
        "import locale; locale.setlocale(locale.LC_ALL, 'de_DE.UTF-8')\n"
        "from dprep import Timeline\n"
        f"print(Timeline({str(tmp_path / 'out')!r}).at('2021-04-09T01:00:00.5Z').usable)"
    )
    process(write(tmp_path / "in", edos([0])), tmp_path / "out")
    environment = os.environ | {"LOCPATH": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"[ True]\n"
