"""S3, SQS and SNS, through boto3, which finds its own credentials, region and endpoint."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dprep import extras
from dprep.files.stored import sha256

LONGEST_POLL_SECONDS = 20  # these two are SQS's limits
_MOST_MESSAGES = 10
_VISIBILITY_SECONDS = 30  # a message is only written to disk before it is deleted
_CONFIG = {
    "connect_timeout": 5,
    "read_timeout": LONGEST_POLL_SECONDS + 10,
    "retries": {"mode": "standard", "total_max_attempts": 2},  # the station itself tries on
}
_ABSENT = ("NoSuchKey", "NoSuchBucket", "InvalidObjectState", "KeyTooLongError")


class CloudError(OSError):
    """An outage. It quotes none of the service's words, which can hold a key or a token."""

    def __init__(self, operation: str, resource: str, code: str) -> None:
        super().__init__(f"{operation} on {resource} failed: {code}")
        self.code = code

    @property
    def is_absent(self) -> bool:
        """Whether the object is not there to be read, which no waiting will mend."""
        return self.code in _ABSENT


class Location(NamedTuple):
    bucket: str
    key: str

    @classmethod
    def parse(cls, uri: str) -> "Location | None":
        """None unless it is an `s3://` address. A key is taken as it stands, with any ? or #."""
        bucket, _, key = uri.removeprefix("s3://").partition("/")
        return cls(bucket, key) if uri.startswith("s3://") and bucket else None

    def below(self, *names: str) -> "Location":
        return Location(self.bucket, "/".join([self.key.strip("/"), *names]).lstrip("/"))

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}"


class Message(NamedTuple):
    body: bytes
    receipt: str


class Cloud:
    """For one thread."""

    def __init__(self) -> None:
        self._clients: dict[str, Any] = {}

    def download(self, location: Location, path: Path, size: int) -> int:
        """Returns the object's size. It is read only if that is the `size` that is expected."""
        with self._client("s3", "GetObject", location) as s3:
            found = s3.get_object(Bucket=location.bucket, Key=location.key)
            with closing(found["Body"]) as body, path.open("wb") as file:
                if found["ContentLength"] == size:
                    file.writelines(body.iter_chunks(1 << 20))
            return int(found["ContentLength"])

    def upload(self, path: Path, location: Location) -> None:
        with self._client("s3", "PutObject", location) as s3, path.open("rb") as file:
            s3.put_object(Bucket=location.bucket, Key=location.key, Body=file)

    def delete(self, location: Location) -> None:
        with self._client("s3", "DeleteObject", location) as s3:
            s3.delete_object(Bucket=location.bucket, Key=location.key)

    def publish(self, topic: str, message: bytes, identifier: str) -> None:
        ordering = {}
        if topic.endswith(".fifo"):
            group = sha256(identifier.encode())
            ordering = {"MessageGroupId": group, "MessageDeduplicationId": sha256(message)}
        with self._client("sns", "Publish", topic) as sns:
            sns.publish(TopicArn=topic, Message=message.decode(), **ordering)

    def receive(self, queue: str, wait_seconds: int) -> list[Message]:
        with self._client("sqs", "ReceiveMessage", queue) as sqs:
            found = sqs.receive_message(
                QueueUrl=queue,
                MaxNumberOfMessages=_MOST_MESSAGES,
                WaitTimeSeconds=wait_seconds,
                VisibilityTimeout=_VISIBILITY_SECONDS,
            )
        return [
            Message(one["Body"].encode(errors="replace"), one["ReceiptHandle"])
            for one in found.get("Messages", [])
        ]

    def acknowledge(self, queue: str, message: Message) -> None:
        with self._client("sqs", "DeleteMessage", queue) as sqs:
            sqs.delete_message(QueueUrl=queue, ReceiptHandle=message.receipt)

    @contextmanager
    def _client(self, service: str, operation: str, resource: object) -> Iterator[Any]:
        """After a failure the client is made anew, so that renewed credentials are found."""
        boto3 = extras.load("boto3")
        errors = extras.load("botocore.exceptions")
        try:
            if service not in self._clients:
                config = extras.load("botocore.config").Config(**_CONFIG)
                self._clients[service] = boto3.Session().client(service, config=config)
            yield self._clients[service]
        except (errors.ClientError, errors.BotoCoreError) as error:
            answer = getattr(error, "response", None) or {}
            code = answer.get("Error", {}).get("Code") or type(error).__name__
            failure = CloudError(f"{service}:{operation}", str(resource), code)
            if not failure.is_absent:
                self._clients.pop(service, None)
            raise failure from None
