"""A DAAC in the cloud: CNMs in and out, against moto's server."""

import hashlib
import json
import re
import sys
from functools import partial

import pytest
import yaml

from dprep.formats.daac import cnm
from tests.harness.aws_stand_in import refusing
from tests.harness.deliveries import APRIL, edos, packed, simulator
from tests.harness.faulty_proxy import Proxy
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import Site
from tests.harness.operator_desk import Desk
from tests.harness.products import paths
from tests.harness.reference_data import REPOSITORY, shared
from workers.folder.offers import Offers, OfferState
from workers.ingest.cloud_queues import MessageKeeper, QueueReader

SHORT = {"short": packed(simulator.ancillary(APRIL)[:300])}

REFUSALS = [
    ("sqs:ReceiveMessage", 400, "ExpiredToken"),
    ("s3:GetObject", 503, "SlowDown"),
    ("sns:Publish", 403, "AuthorizationError"),
    ("s3:PutObject", 403, "AccessDenied"),
]


class CloudDesk(Desk):
    def poll(self):
        keeper = MessageKeeper(self.station)
        keepers = {"cnm": keeper.keep_notification, "cnm-replies": keeper.keep_reply}
        for name, url in self.station.settings.cloud_queues.items():
            assert QueueReader(self.station, name, url, keepers[name]).poll(0)
        self.after(1)
        self.after(1)


@pytest.fixture
def desk(tmp_path, monkeypatch, daac):
    with Fleet(tmp_path) as site:
        quiet = {"station.wait_seconds": 0, "station.max_file_bytes": 10**6}
        site.configure(daac.settings | quiet | {"station.redis_url": site.redis_url})
        site.launch("redis").until(lambda: "Ready to accept" in site.log)
        yield CloudDesk(site, monkeypatch)


def deliver(desk, daac, message, **how):
    daac.send(daac.deliveries, message, **how)
    desk.poll()
    return [one["response"] for one in daac.received(daac.answers)]


def health_names(site, pattern):
    return re.search(pattern, site.run("health", status=None).output)


@pytest.fixture
def offers(desk, daac):
    """The CNMs of one segment's four granules, by ESDT."""
    desk.after(0, edos([0]))
    desk.after(1)
    return {one["collection"]: one for one in daac.received(daac.offers)}


def test_a_cnm_that_comes_twice_is_one_delivery_with_one_reply(desk, daac):
    message = daac.notification(simulator.edos(APRIL, record=True))
    daac.send(daac.deliveries, message, is_wrapped=False)
    assert deliver(desk, daac, message) == [{"status": "SUCCESS"}]
    assert desk.in_use() == [0]
    assert deliver(desk, daac, json.dumps(message, indent=2)) == []


@pytest.mark.long
def test_each_fault_gets_its_error_code_and_no_file_is_used(desk, daac):
    faults = [
        ({"uri": f"s3://{daac.bucket}/absent"}, "TRANSFER_ERROR"),
        ({"uri": "s3://another/file"}, "VALIDATION_ERROR"),
        ({"uri": "file:///etc/hostname"}, "VALIDATION_ERROR"),
        ({"size": 5}, "VALIDATION_ERROR"),
        ({"size": 10**7}, "VALIDATION_ERROR"),
        ({"size": "many"}, "VALIDATION_ERROR"),
        ({"checksum": "0" * 32}, "VALIDATION_ERROR"),
        ({"checksumType": "SHA512"}, "VALIDATION_ERROR"),
    ]
    for change, code in faults:
        (said,) = deliver(desk, daac, daac.notification(SHORT, **change))
        assert said["errorCode"] == code, change
    (said,) = deliver(desk, daac, daac.notification({"junk": b"<html>" * 50}))
    assert said["errorCode"] == "PROCESSING_ERROR"
    assert desk.in_use() == []
    assert len(desk.mailed("not as listed")) == len(faults) + 1


@pytest.mark.long
def test_a_cnm_that_failed_is_tried_again_when_it_comes_again(desk, daac):
    message = daac.notification(SHORT, uri=f"s3://{daac.bucket}/late")
    assert len(deliver(desk, daac, message)) == 1
    assert deliver(desk, daac, message) == []
    daac.s3.put_object(Bucket=daac.bucket, Key="late", Body=SHORT["short"])
    assert deliver(desk, daac, message) == [{"status": "SUCCESS"}]


def test_a_name_chooses_no_path(desk, daac, tmp_path):
    message = daac.notification({"../../../../../../escaped": SHORT["short"]})
    assert deliver(desk, daac, message | {"identifier": "../../.."}) == [{"status": "SUCCESS"}]
    (kept,) = tmp_path.rglob("*escaped")
    assert kept.is_relative_to(desk.site.root / "raw/AM1ANC")


def test_a_message_that_is_not_understood_is_shown_and_holds_up_nothing(desk, daac):
    daac.send(daac.deliveries, "<b>hello</b>")
    assert deliver(desk, daac, daac.notification(SHORT)) == [{"status": "SUCCESS"}]
    assert "not a CNM" in desk.card("rejected")


def test_each_granule_is_staged_and_announced_with_true_checksums(daac, offers):
    assert sorted(offers) == ["AM1ATTH0", "AM1ATTN0", "AM1EPHH0", "AM1EPHN0"]
    product = offers["AM1EPHN0"]["product"]
    assert product["dataProcessingType"] == "forward"
    assert [one["name"].removeprefix(product["name"]) for one in product["files"]] == [
        "",
        ".met",
        ".cmr.json",
    ]
    for file in product["files"]:
        key = file["uri"].split("/", 3)[3]
        data = daac.s3.get_object(Bucket=daac.bucket, Key=key)["Body"].read()
        assert (len(data), hashlib.sha256(data).hexdigest()) == (file["size"], file["checksum"])


def test_what_is_accepted_is_removed_and_a_refusal_is_mailed(desk, daac, offers):
    daac.answer(offers["AM1EPHN0"])
    daac.answer(offers["AM1EPHH0"], "FAILURE", errorCode="PROCESSING_ERROR", errorMessage="No room")
    desk.poll()
    assert len(daac.staged()) == 9
    (mail,) = desk.mailed("Hand-off failed")
    assert "PROCESSING_ERROR: No room" in mail
    assert "accepted" in desk.page("/offers")


def test_resend_makes_a_new_try_which_an_old_reply_does_not_answer(desk, daac, offers):
    first = offers["AM1EPHN0"]
    daac.answer(first, "FAILURE")
    desk.poll()
    desk.order("resend")
    (second,) = daac.received(daac.offers)
    assert second["identifier"] != first["identifier"]
    daac.answer(first, "FAILURE", errorMessage="late")
    desk.poll()
    assert not desk.site.status()["failed_handoffs"]


def test_a_withdrawal_takes_back_what_was_staged(desk, daac, offers):
    desk.order("withdraw", next(iter(edos([0]))))
    assert daac.staged() == []
    daac.answer(offers["AM1EPHN0"])
    desk.poll()
    assert desk.site.status()["recalled"] == [offers["AM1EPHN0"]["product"]["name"]]


def test_a_reprocessed_granule_is_marked_so(desk, daac, offers):
    desk.order("reprocess", "2021-04-09T00:00:00Z", "--force")
    kinds = [one["product"]["dataProcessingType"] for one in daac.received(daac.offers)]
    assert kinds == ["reprocessing"] * 4


def test_a_cnm_whose_reply_would_be_too_large_for_sns_is_set_aside(desk, daac):
    assert deliver(desk, daac, daac.notification(SHORT) | {"collection": "A" * 200_000}) == []
    assert "collection" in desk.card("rejected")


def test_nasas_samples_are_read():
    for path in shared("cnm/cumulus_sns_v*.json"):
        message = path.read_bytes()
        if "response" in json.loads(message):
            assert cnm.reply_of(message).is_success == ("failure" not in path.name)
        else:
            assert cnm.header_of(message).identifier
            assert all(one.size for one in cnm.files_of(message))


@pytest.mark.long
def test_an_outage_refusals_and_a_kill_lose_nothing_and_health_names_the_cause(
    tmp_path, daac, aws_environment
):
    port = int(aws_environment["AWS_ENDPOINT_URL"].rpartition(":")[2])
    with Proxy(port) as proxy:
        env = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{proxy.port}"}
        with Site(tmp_path, daac.settings | {"station.stuck_seconds": 4}, env=env) as site:
            site.serve()
            proxy.point_at(1)
            site.until(partial(health_names, site, "sqs:ReceiveMessage"))
            proxy.point_at(port)
            for step, (operation, status, code) in enumerate(REFUSALS):
                message = daac.notification(edos([step]))
                with refusing(operation, status, code):
                    daac.send(daac.deliveries, message, is_wrapped=False)
                    site.until(partial(health_names, site, f"{operation} on .* failed: {code}"))
            site.kill(site.server)
            site.serve().until(lambda: len(paths(site.archive)) == 4)
            site.until(lambda: not list(site.root.glob("state/unsettled/*")))
            site.settle()
            due = Offers(site.station.root).folder(OfferState.DUE)
            site.until(lambda: not list(due.glob("*")))
            assert len({one["identifier"] for one in daac.received(daac.answers)}) == 4
            offered = {one["identifier"]: one for one in daac.received(daac.offers)}
            names = [one["product"]["name"] for one in offered.values()]
            assert len(names) == len(set(names)), "a granule was offered as two"
            assert {path.name for path in paths(site.archive).values()} <= set(names)
            for offer in offered.values():
                daac.answer(offer)
            site.until(lambda: not daac.staged() and not site.status()["problems"])
            assert "dummy-" not in site.log + site.page()


@pytest.mark.long
def test_the_compose_profile_shows_it_all(tmp_path, aws_environment):
    services = yaml.safe_load((REPOSITORY / "compose.yaml").read_text())["services"]
    here = aws_environment["AWS_ENDPOINT_URL"]
    given = services["cloud-station"]["environment"].items()
    env = {name: value.replace("http://aws:5000", here) for name, value in given}
    with Site(tmp_path, env=env | {"DPREP_WEB_HOST": "127.0.0.1"}) as site:
        daac = site.spawn([sys.executable, REPOSITORY / "config/cloud_demo.py"])
        site.start("serve", *services["cloud-station"]["command"][3:])
        site.until(lambda: site.log.count("has accepted") == 12)
        assert daac.wait(10) == 0
