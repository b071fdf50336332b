"""moto's server on loopback, in place of S3, SQS and SNS."""

import hashlib
import json
import secrets
import threading
from contextlib import contextmanager

import boto3
import jsonschema
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server

from tests.harness.live_station import free_port
from tests.harness.reference_data import SHARED

REFUSALS = {}  # by operation, such as s3:GetObject: the HTTP status and AWS's code


@contextmanager
def refusing(operation, status, code):
    """moto neither throttles nor checks credentials, so the server in front of it does."""
    REFUSALS[operation] = status, code
    try:
        yield
    finally:
        del REFUSALS[operation]


def _refusal_of(request):
    """In each service's own form. Like AWS's, its words give away the credentials."""
    credentials = request.headers.get("Authorization", "")
    service = credentials.partition("/aws4_request")[0].rpartition("/")[2]
    operation = {
        "s3": f"{request.method.title()}Object",
        "sqs": request.headers.get("X-Amz-Target", "").rpartition(".")[2],
        "sns": "Publish",
    }.get(service)
    if f"{service}:{operation}" not in REFUSALS:
        return None
    request.get_data()
    status, code = REFUSALS[f"{service}:{operation}"]
    error = f"<Error><Code>{code}</Code><Message>{credentials}</Message></Error>"
    body = {
        "s3": error,
        "sqs": json.dumps({"__type": code, "message": credentials}),
        "sns": f"<ErrorResponse>{error}</ErrorResponse>",
    }
    return Response(body[service], status)


@contextmanager
def stand_in():
    """Yields the environment that leads boto3 to it."""
    moto = DomainDispatcherApplication(create_backend_app)

    def application(environ, start_response):
        return (_refusal_of(Request(environ)) or moto)(environ, start_response)

    server = make_server("127.0.0.1", free_port(), application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
            "AWS_ACCESS_KEY_ID": "dummy-key",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
    finally:
        server.shutdown()


class Daac:
    """The other side of both exchanges, with a bucket, topics and queues of its own."""

    def __init__(self):
        self.s3, self.sqs, self.sns = (boto3.client(one) for one in ("s3", "sqs", "sns"))
        self.bucket = f"b{secrets.token_hex(4)}"
        self.s3.create_bucket(Bucket=self.bucket)
        self.deliveries, self.answers, self.offers, self.verdicts = (self._pipe() for _ in range(4))
        self.settings = {
            "cnm.queue_url": self.deliveries[1],
            "cnm.buckets": [self.bucket],
            "cnm.reply_topic_arn": self.answers[0],
            "handoff.bucket_url": f"s3://{self.bucket}/staged",
            "handoff.topic_arn": self.offers[0],
            "handoff.reply_queue_url": self.verdicts[1],
        }

    def _pipe(self):
        """A topic, and the queue that it feeds."""
        name = secrets.token_hex(6)
        topic = self.sns.create_topic(Name=name)["TopicArn"]
        queue = self.sqs.create_queue(QueueName=name)["QueueUrl"]
        self.sns.subscribe(TopicArn=topic, Protocol="sqs", Endpoint=topic.replace(":sns:", ":sqs:"))
        return topic, queue

    def notification(self, files, **changes):
        """Uploads the files. `changes` are made to each one's entry."""
        entries = []
        for name, data in files.items():
            key = f"in/{secrets.token_hex(4)}"
            self.s3.put_object(Bucket=self.bucket, Key=key, Body=data)
            entry = {"type": "data", "uri": f"s3://{self.bucket}/{key}", "name": name}
            entries.append(entry | {"size": len(data), "checksum": hashlib.md5(data).hexdigest()})
        return {
            "version": "1.6.1",
            "identifier": secrets.token_hex(6),
            "submissionTime": "2021-04-09T03:00:00Z",
            "collection": "AM1ANC",
            "product": {"name": "delivery", "files": [one | changes for one in entries]},
        }

    def send(self, pipe, message, *, is_wrapped=True):
        text = message if isinstance(message, str) else json.dumps(message)
        if is_wrapped:
            self.sns.publish(TopicArn=pipe[0], Message=text)
        else:
            self.sqs.send_message(QueueUrl=pipe[1], MessageBody=text)

    def answer(self, offer, status="SUCCESS", **more):
        self.send(
            self.verdicts,
            {"identifier": offer["identifier"], "response": {"status": status, **more}},
        )

    def received(self, pipe):
        """All that the station has sent there since the last call. Each must fit the schema."""
        found = []
        ask = {"QueueUrl": pipe[1], "MaxNumberOfMessages": 10}
        while messages := self.sqs.receive_message(**ask).get("Messages"):
            for one in messages:
                found.append(json.loads(json.loads(one["Body"])["Message"]))
                self.sqs.delete_message(QueueUrl=pipe[1], ReceiptHandle=one["ReceiptHandle"])
        for message in found if SHARED.is_dir() else ():
            schema = json.loads((SHARED / "cnm/cumulus_sns_schema.json").read_text())
            jsonschema.validate(message, schema)
        return found

    def staged(self):
        listed = self.s3.list_objects_v2(Bucket=self.bucket, Prefix="staged/")
        return [one["Key"] for one in listed.get("Contents", [])]
