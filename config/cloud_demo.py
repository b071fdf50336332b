"""Plays a DAAC for the profile `cloud` of compose.yaml: it delivers, and accepts every granule."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import boto3

BUCKET = "daac"
GRANULES = 12

if "AWS_ENDPOINT_URL" not in os.environ:
    sys.exit("This is only for a stand-in for AWS: set AWS_ENDPOINT_URL")
s3, sqs, sns = (boto3.client(one) for one in ("s3", "sqs", "sns"))


def set_up() -> dict[str, str]:
    """Returns the URL of each queue. Both of the station's topics feed ours."""
    s3.create_bucket(Bucket=BUCKET)
    names = "deliveries", "verdicts", "daac"
    queues = {name: sqs.create_queue(QueueName=name)["QueueUrl"] for name in names}
    for name in ("answers", "offers"):
        topic = sns.create_topic(Name=name)["TopicArn"]
        ours = topic.replace(":sns:", ":sqs:").replace(name, "daac")
        raw = {"RawMessageDelivery": "true"}
        sns.subscribe(TopicArn=topic, Protocol="sqs", Endpoint=ours, Attributes=raw)
    return queues


def deliver(path: Path, queue: str) -> None:
    data = path.read_bytes()
    s3.put_object(Bucket=BUCKET, Key=f"in/{path.name}", Body=data)
    file = {
        "type": "data",
        "uri": f"s3://{BUCKET}/in/{path.name}",
        "name": path.name,
        "size": len(data),
        "checksum": hashlib.md5(data).hexdigest(),
    }
    message = {
        "version": "1.6.1",
        "identifier": path.name,
        "submissionTime": "2021-04-09T06:00:00Z",
        "collection": "AM1ANC",
        "product": {"name": path.name, "files": [file]},
    }
    sqs.send_message(QueueUrl=queue, MessageBody=json.dumps(message))
    print("Delivered", path.name, flush=True)


def answer(queues: dict[str, str]) -> None:
    accepted: set[str] = set()
    while len(accepted) < GRANULES:
        found = sqs.receive_message(QueueUrl=queues["daac"], WaitTimeSeconds=5)
        for one in found.get("Messages", []):
            message = json.loads(one["Body"])
            print("Received", message, flush=True)
            if product := message.pop("product", None):
                reply = message | {"response": {"status": "SUCCESS"}}
                sqs.send_message(QueueUrl=queues["verdicts"], MessageBody=json.dumps(reply))
                accepted.add(product["name"])
            sqs.delete_message(QueueUrl=queues["daac"], ReceiptHandle=one["ReceiptHandle"])


def main() -> None:
    queues = set_up()
    with tempfile.TemporaryDirectory() as folder:
        simulate = [sys.executable, "-m", "dprep", "simulate", folder, "--segments=3"]
        subprocess.run(simulate, check=True)
        for path in sorted(Path(folder).iterdir()):
            deliver(path, queues["deliveries"])
    answer(queues)
    print(f"Accepted all {GRANULES} granules")


if __name__ == "__main__":
    main()
