"""NASA's Cloud Notification Mechanism: the CNM that announces files, and the CNM-R that answers."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.daac import pdr
from dprep.formats.daac.pdr import Listed
from dprep.formats.daac.replies import Reply

VERSION = "1.6.1"
_VERSIONS = ("1.0", "1.1", "1.2", "1.3", "1.4", "1.4.1", "1.5", "1.5.1", "1.6.0", VERSION)
_SHA2_BY_DIGITS = {56: "SHA224", 96: "SHA384", 128: "SHA512"}
_CHECKSUM_TYPES = ("MD5", "SHA1", "SHA256", *_SHA2_BY_DIGITS.values())
_LONGEST_ERROR = 2000


class ErrorCode(StrEnum):
    VALIDATION = "VALIDATION_ERROR"  # the message is wrong, or a file is not as it lists
    TRANSFER = "TRANSFER_ERROR"  # a file cannot be had
    PROCESSING = "PROCESSING_ERROR"  # a file is as listed, and of no use


class Failure(Exception):
    """What a CNM-R is to say."""

    def __init__(self, code: ErrorCode, message: str) -> None:
        super().__init__(message[:_LONGEST_ERROR])
        self.code = code


class _Part(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel, coerce_numbers_to_str=True, defer_build=True
    )


Part = TypeVar("Part", bound=_Part)


class _Collection(_Part):
    name: str = Field(max_length=1024)
    version: str = Field(max_length=1024)


class Identified(_Part):
    identifier: str = Field(min_length=1, max_length=1024)


class Header(Identified):
    """What a reply repeats. A message that lacks it cannot be answered.

    Each part has a limit, since SQS may bring 1 MiB, and SNS takes only 256 KiB by default.
    """

    version: str
    submission_time: str = Field(max_length=64)
    collection: _Collection | Annotated[str, Field(max_length=1024)]


class _File(_Part):
    type: str
    uri: str
    name: str = Field(min_length=1)
    size: int = Field(ge=0)
    checksum: str | None = None
    checksum_type: str | None = None


class _Group(_Part):
    files: list[_File] = []


class _Product(_Group):
    filegroups: list[_Group] = []


class _Notification(_Part):
    product: _Product


class _Response(_Part):
    status: Literal["SUCCESS", "FAILURE"]
    error_code: str | None = None
    error_message: str | None = None


class _Answer(_Part):
    response: _Response


class _Envelope(_Part):
    type: Literal["Notification"] = Field(alias="Type")
    message: str = Field(alias="Message")


@dataclass(frozen=True)
class Offered:
    """One file of a CNM of ours."""

    type: str
    uri: str
    name: str
    size: int
    sha256: str


def _parsed(kind: type[Part], message: bytes) -> Part:
    try:
        return kind.model_validate_json(message)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        cause = f"{where}: {first['msg']}" if where else first["msg"]
        raise DprepError(Code.E_FILE_ACCESS, f"not a CNM or CNM-R: {cause}") from None


def without_envelope(body: bytes) -> bytes:
    """SNS wraps each message, unless raw delivery is on."""
    try:
        return _Envelope.model_validate_json(body).message.encode()
    except ValidationError:
        return body


def identifier_of(message: bytes) -> str:
    return _parsed(Identified, message).identifier


def header_of(message: bytes) -> Header:
    """Of a CNM. A reply is refused, since to answer one could start a loop."""
    header = _parsed(Header, message)
    if "response" in json.loads(message):
        raise DprepError(Code.E_FILE_ACCESS, "it is a CNM-R, on the queue that is for CNMs")
    return header


def canonical(message: bytes) -> bytes:
    """The same for a message that is sent again, however it is then laid out."""
    return json.dumps(json.loads(message), sort_keys=True).encode()


def files_of(message: bytes) -> tuple[Listed, ...]:
    """Each with its whole address as its `directory`. Raises `Failure`."""
    try:
        product = _parsed(_Notification, message).product
    except DprepError as error:
        raise Failure(ErrorCode.VALIDATION, error.cause) from None
    files = [one for group in (product, *product.filegroups) for one in group.files]
    if not 0 < len(files) <= pdr.MOST_FILES:
        raise Failure(ErrorCode.VALIDATION, f"it must list from 1 to {pdr.MOST_FILES} files")
    return tuple(map(_listed, files))


def _listed(file: _File) -> Listed:
    checksum = (file.checksum or "").strip().lower()
    kind = (file.checksum_type or "md5").upper().replace("-", "") if checksum else ""
    if kind == "SHA2":
        kind = _SHA2_BY_DIGITS.get(len(checksum), "SHA256")
    if kind and kind not in _CHECKSUM_TYPES:
        raise Failure(ErrorCode.VALIDATION, f"{file.name}: the checksumType {kind} is unknown")
    file_type = "DATA" if file.type.lower() == "data" else "METADATA"
    return Listed(file.uri, file.name, file_type, file.size, kind, checksum)


def response(header: Header, received: float, done: float, failure: Failure | None) -> bytes:
    """The times are Unix times."""
    outcome = {"status": "SUCCESS"}
    if failure:
        outcome = {"status": "FAILURE", "errorCode": failure.code, "errorMessage": str(failure)}
    answer = header.model_dump(by_alias=True) | {
        "version": header.version if header.version in _VERSIONS else VERSION,
        "receivedTime": timescale.wall_iso(received),
        "processCompleteTime": timescale.wall_iso(done),
        "response": outcome,
    }
    return json.dumps(answer).encode()


def reply_of(message: bytes) -> Reply:
    """A CNM-R, in the terms of a PAN."""
    said = _parsed(_Answer, message).response
    if said.status == "SUCCESS":
        return Reply("CNM-R", (("", pdr.SUCCESSFUL),))
    return Reply("CNM-R", ((said.error_code or "", said.error_message or said.status),))


def notification(
    identifier: str,
    collection: tuple[str, str],
    files: Sequence[Offered],
    *,
    submitted: float,
    is_reprocessed: bool,
) -> bytes:
    """`collection` is a name and a version. The first file is the granule."""
    product: dict[str, Any] = {
        "name": files[0].name,
        "dataVersion": collection[1],
        "dataProcessingType": "reprocessing" if is_reprocessed else "forward",
        "files": [
            {
                "type": one.type,
                "uri": one.uri,
                "name": one.name,
                "size": one.size,
                "checksumType": "SHA256",
                "checksum": one.sha256,
            }
            for one in files
        ],
    }
    message = {
        "version": VERSION,
        "provider": "DPREP",
        "identifier": identifier,
        "submissionTime": timescale.wall_iso(submitted),
        "collection": collection[0],
        "product": product,
    }
    return json.dumps(message).encode()
