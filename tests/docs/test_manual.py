"""The manual's commands and examples, run as written; and what is generated, kept current."""

import glob
import re
import shlex
import shutil
from pathlib import Path

import pytest

from dprep.codes import Code
from dprep.settings.load import load
from tests.docs import json_reference
from tests.harness.command_line import dprep
from tests.harness.deliveries import write
from tests.harness.jpss_passes import flight
from tests.harness.live_station import DPREP, QUICK, Site, any_redis_server, free_port
from tests.harness.raw_data_records import write_rdr
from tests.harness.reference_data import REPOSITORY

PAGES = [
    REPOSITORY / "README.md",
    REPOSITORY / "CONTRIBUTING.md",
    REPOSITORY / "CHANGELOG.md",
    *sorted((REPOSITORY / "docs").glob("*.md")),
]


def blocks(page):
    return re.findall(r"(?ms)^```(sh|python|toml)\n(.*?)^```", page.read_text())


class Shell:
    """The little of a shell that the manual uses. After each line a station is left to settle."""

    def __init__(self, site, monkeypatch):
        self.site, self.monkeypatch, self.parts = site, monkeypatch, 0

    def run(self, line):
        expected = re.search(r"# exits (\d+)", line)
        words = [
            w
            for word in shlex.split(line, comments=True)
            for w in sorted(glob.glob(word)) or [word]
        ]
        if words[0] == "make":  # .ci/run runs `make test`, and test_console.py runs the demo
            assert f"\n{words[1]}:" in (REPOSITORY / "Makefile").read_text()
        elif words[0] == "export":
            name, value = words[1].split("=")
            self.set(name, self.redis_url() if value == "$REDIS_URL" else value)
        elif words[0] == "cp":
            for source in words[1:-1]:
                shutil.copy(source, words[-1])
        elif words[-1] == "&":
            self.site.root, self.site.inbox = Path(words[2]), Path(words[2], "inbox")
            self.site.spawn([*DPREP, *words[1:-1]])
            self.parts += 5 if words[1] == "serve" else 1
        elif words[-2] == ">":
            Path(words[-1]).write_text(dprep(*words[1:-2]).stdout)
        else:
            assert words[0] == "dprep"
            dprep(*words[1:], status=int(expected[1]) if expected else 0)
        if self.parts == 5:
            self.site.until(lambda: not self.site.status()["problems"])
            self.site.settle(waits=True)

    def set(self, name, value):
        self.monkeypatch.setenv(name, value)
        self.site.env[name] = value

    def redis_url(self):
        port = free_port()
        self.site.spawn([any_redis_server(), "--bind", "127.0.0.1", "--port", port, "--save", ""])
        return f"redis://127.0.0.1:{port}"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.long] * (page.stem in ("operating", "deploying"))
        )
        for page in filter(blocks, PAGES)
        if page.stem != "tutorial"
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem == "direct-readout":  # its reader has a pass of their own
        write_rdr(write(tmp_path / "passes") / "RNSCA_j01.h5", flight(720))
    with Site(tmp_path) as site:
        shell = Shell(site, monkeypatch)
        for name in QUICK.keys() - {"station.wait_seconds"}:
            shell.set(f"DPREP_{name.replace('.', '_').upper()}", str(QUICK[name]))
        for language, text in blocks(page):
            if language == "python":
                exec(text, {})
            elif language == "toml":
                assert (
                    load(write(tmp_path, {"example.toml": text.encode()}) / "example.toml")
                    != load()
                )
            else:
                for line in text.splitlines():
                    shell.run(line)
        assert "Traceback" not in site.log


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", linked.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_generated_files_are_current():
    for name, what in (
        ("station.toml", "toml"),
        *((f"{k}.pcf", k) for k in ("edos", "fdd-attitude", "fdd-ephemeris")),
    ):
        assert (REPOSITORY / "config" / name).read_text() == dprep("config", what).stdout, name
    assert dprep("config", "markdown").stdout in (REPOSITORY / "docs/settings.md").read_text()
    assert dprep("config", "commands").stdout in (REPOSITORY / "docs/commands.md").read_text()
    assert json_reference.markdown() in (REPOSITORY / "docs/json.md").read_text()


def test_the_tutorial_shows_what_its_commands_print(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (REPOSITORY / "docs/tutorial.md").read_text()
    steps = re.findall(r"(?ms)^```(sh|python)\n(.*?)^```\n\n```text\n(.*?)^```", text)
    assert len(steps) == len(blocks(REPOSITORY / "docs/tutorial.md"))
    for language, code, shown in steps:
        if language == "python":
            exec(code, {})
            printed = capsys.readouterr().out
        else:
            lines = (shlex.split(line, comments=True)[1:] for line in code.splitlines())
            printed = "".join(dprep(*words, status=None).stdout for words in lines)
        assert printed.split() == shown.split()


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\((\S+?\.md)", (REPOSITORY / "docs/README.md").read_text()))
    assert listed >= {page.name for page in (REPOSITORY / "docs").glob("*.md")} - {"README.md"}


def test_the_codes_that_we_raise_are_those_in_the_manual_and_all_are_nasas():
    def codes(*paths):
        return {code for path in paths for code in re.findall(r"DPREP_[A-Z]_\w+", path.read_text())}

    raised = set(Code)
    source = "".join(
        path.read_text()
        for top in ("dprep", "workers")
        for path in (REPOSITORY / top).rglob("*.py")
    )
    assert set(re.findall(r"\bCode\.([A-Z]_\w+)", source)) == set(Code.__members__)
    assert raised == codes(REPOSITORY / "docs/messages.md")
    paper = REPOSITORY.parent / "shared/spec/500-EMD-001.txt"
    if paper.exists():  # its scanned text has the letter O in two codes about Level 0
        assert raised <= {code.replace("_LO_", "_L0_") for code in codes(paper)}
