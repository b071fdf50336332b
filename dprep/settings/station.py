"""Settings of the station, its mail, hand-off and console; and the whole set."""

import re
from collections.abc import Collection
from datetime import date
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, PrivateAttr, model_validator

from dprep import segments
from dprep.settings.parameters import (
    EdosParameters,
    FddAttitudeParameters,
    FddEphemerisParameters,
    Names,
    Parameters,
    listed,
)
from dprep.settings.section import Section, setting
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import ESDT_VERSION, Form, Pge, Stream

_MAILBOX = r"[\w.!#$%&'*+/=?^`{|}~-]+@[\w.-]+"
_ADDRESS = re.compile(rf"{_MAILBOX}|[\w .'-]*<{_MAILBOX}>", re.ASCII)
# The sections and settings that bear on a product.
OF_PRODUCTS = (
    *(pge.section for pge in Pge),
    "station.lookback_days",
    "station.direct_readout",
    "handoff.collection_version",
)


def _address(text: str) -> str:
    if not _ADDRESS.fullmatch(text):
        raise ValueError(f"{text!r} is not a mail address")
    return text


def _url(*schemes: str) -> AfterValidator:
    def check(text: str) -> str:
        if not text:
            return text
        # No message quotes the URL, or lets the parser do so: any part may be a password.
        if text.partition("://")[0].lower() not in schemes:
            raise ValueError(f"must start with {' or '.join(f'{s}://' for s in schemes)}")
        if not _is_well_formed(text):
            raise ValueError(
                "its host or port is not valid; in a password, percent-encode / ? # @ [ and ]"
            )
        parts = urlsplit(text)
        if parts.port == 990 and parts.scheme in ("ftp", "ftps"):
            raise ValueError(
                "port 990 is for implicit FTPS, which DPREP does not speak; "
                "use ftps:// on the server's port for explicit TLS, usually 21"
            )
        server = parts.path if parts.scheme == "unix" else parts.hostname
        if parts.port == 0 or not server:
            raise ValueError("names no server")
        return parts.scheme + text[len(parts.scheme) :]

    return AfterValidator(check)


def _is_well_formed(url: str) -> bool:
    """An @ after the host shows that a bare /, ? or # in a password has cut the URL short."""
    try:
        parts = urlsplit(url)
        _ = parts.port  # which raises if it is no number
    except ValueError:
        return False
    first_query_name = parts.query.partition("=")[0]
    if "@" in parts.fragment or "@" in first_query_name:
        return False
    has_login = "@" in parts.netloc
    path_may_hold_at = parts.scheme == "unix" or (parts.scheme in ("ftp", "ftps") and has_login)
    return path_may_hold_at or "@" not in parts.path


def _like(pattern: str, form: str) -> AfterValidator:
    def check(text: str) -> str:
        if text and not re.fullmatch(pattern, text):
            raise ValueError(f"must be like {form}")
        return text

    return AfterValidator(check)


_BUCKET = r"[A-Za-z0-9][\w.-]{1,254}"
BucketName = Annotated[str, _like(_BUCKET, "my-bucket, with no s3:// and no folder")]
BucketUrl = Annotated[str, _like(rf"s3://{_BUCKET}(/[ -~]{{0,700}})?", "s3://BUCKET/PREFIX")]
TopicArn = Annotated[
    str, _like(r"arn:[\w-]+:sns:[\w-]+:\d+:\S+", "arn:aws:sns:REGION:ACCOUNT:NAME")
]
QueueUrl = Annotated[str, _like(r"https?://[^\s@/]+/\S+", "https://HOST/ACCOUNT/NAME")]
Addresses = Annotated[Names, AfterValidator(lambda texts: tuple(map(_address, texts)))]


class StationSettings(Section):
    redis_url: Annotated[str, _url("redis", "rediss", "unix")] = setting(
        "", "Redis server; with none, `serve` starts its own"
    )
    redis_server: str = setting(
        "", "The program for that; by default valkey-server or redis-server"
    )
    direct_readout: bool = setting(
        False, "The site receives passes, and has nobody to ask; see direct-readout.md"
    )
    drop_folder: str = setting(
        "", "A folder that other spacecraft's stations share; the inbox becomes a link to it"
    )
    wait_seconds: float = setting(14400, "Wait for a missing neighbour", "s", ge=0, le=1e8)
    provisional: bool = setting(False, "Make a segment as soon as any of it has come")
    lookback_days: float = setting(7, "Furthest to count orbits over a gap", "days", ge=0, le=60)
    settle_seconds: float = setting(2, "A file is read once unchanged this long", "s", ge=0)
    grace_seconds: float = setting(60, "It leaves the inbox once unchanged this long", "s", ge=0)
    scan_seconds: float = setting(1, "Look at the inbox this often without an event", "s", gt=0)
    file_events: bool = setting(True, "Use file-system events as well as the timer")
    lease_seconds: float = setting(
        30, "A dead or hung worker loses its job after this", "s", ge=0.5
    )
    stuck_seconds: float = setting(300, "Anything due and undone this long is unhealthy", "s", gt=0)
    silence_seconds: float = setting(
        21600, "Raise an alarm after this long with no Level 0; 0 never does", "s", ge=0
    )
    checksum_seconds: float = setting(
        2, "Read one segment's products back this often, to check them; 0 never does", "s", ge=0
    )
    low_disk_bytes: int = setting(
        2 << 30, "Warn when less disk space than this is free", "bytes", ge=0
    )
    prune_days: float = setting(
        0, "Remove superseded products and logs once this old; 0 never does", "days", ge=0, le=1e6
    )
    max_file_bytes: int = setting(1 << 30, "Larger files are refused unread", "bytes", gt=0)

    @property
    def reach(self) -> int:
        """How many segments apart two may be, with no more than the look-back missing between."""
        return int(self.lookback_days * segments.PER_DAY) + 1


class MailSettings(Section):
    smtp_url: Annotated[str, _url("smtp", "smtps", "smtp+starttls")] = setting(
        "", "smtp://, smtp+starttls:// or smtps://[USER:PASSWORD@]HOST[:PORT]; with none, outbox/"
    )
    to: Addresses = setting(("operator@localhost",), "Default recipients", min_length=1)
    sender: Annotated[str, AfterValidator(_address)] = setting("dprep@localhost", "From address")
    ca_file: str = setting("", "Certificates to trust for SMTP and FTP, beside the system's")
    retry_seconds: float = setting(10, "Wait before trying unsent mail again", "s", gt=0)

    digest_seconds: float = setting(
        600, "At most one mail about rejected files in this time", "s", ge=0
    )


FtpUrl = Annotated[str, _url("ftp", "ftps")]


class ReplySettings(Section):
    to: Addresses = setting((), "Also mail each PAN and PDRD to these")
    ftp_url: FtpUrl = setting(
        "", "Also push it to ftp:// or ftps://[USER:PASSWORD@]HOST[:PORT]/FOLDER"
    )


def bare_path(text: str) -> str:
    if not re.fullmatch(r"[\w./-]*", text):
        raise ValueError(
            f"{text!r} would need quotes in a PDR, and S4P takes those as part of the path; "
            "use only letters, digits and . / _ -"
        )
    return text


class HandoffSettings(Section):
    folder: Annotated[str, AfterValidator(bare_path)] = setting(
        "",
        "Offer each granule to the archive here, absolute or from ROOT",
    )
    bucket_url: BucketUrl = setting("", "Or offer it in s3://BUCKET/PREFIX")
    topic_arn: TopicArn = setting("", "The SNS topic on which a CNM then announces it")
    reply_queue_url: QueueUrl = setting("", "The SQS queue on which the archive's CNM-Rs come")
    reply_seconds: float = setting(86400, "Mail if an offer has no answer after this", "s", gt=0)
    node_name: str = setting(
        "", "NODE_NAME in our PDRs; by default this host's name", pattern=r"^[\w.-]*$"
    )
    collection_version: Annotated[str, AfterValidator(lambda text: text.zfill(3))] = setting(
        ESDT_VERSION,
        "The collection's version, in names, metadata, PDRs and UMM-G",
        pattern="^[0-9]{1,3}$",
    )
    cmr_version: str = setting(
        "",
        "In UMM-G, that version as the CMR's collection spells it, such as 1 or 6.1",
        pattern="^[ -~]{0,80}$",
    )

    @property
    def is_on(self) -> bool:
        return bool(self.folder or self.bucket_url)

    @model_validator(mode="after")
    def _one_channel(self) -> Self:
        if self.folder and self.bucket_url:
            raise ValueError("give either folder or bucket_url")
        if bool(self.bucket_url) != bool(self.topic_arn):
            raise ValueError("give bucket_url and topic_arn together")
        if self.reply_queue_url and not self.bucket_url:
            raise ValueError("reply_queue_url needs bucket_url")
        return self


class CnmSettings(Section):
    queue_url: QueueUrl = setting("", "Read CNMs from this SQS queue")
    buckets: Annotated[tuple[BucketName, ...], BeforeValidator(listed)] = setting(
        (), "The only buckets from which their files are fetched"
    )
    reply_topic_arn: TopicArn = setting("", "The SNS topic on which each gets its CNM-R")

    @model_validator(mode="after")
    def _has_buckets(self) -> Self:
        if self.queue_url and not self.buckets:
            raise ValueError("queue_url needs buckets, or every CNM would be refused")
        return self


class TableSettings(Section):
    url: Annotated[tuple[Annotated[str, _url("https", "http")], ...], BeforeValidator(listed)] = (
        setting((), "Fetch the IERS and leap-second tables from these addresses, once a day")
    )


class WebSettings(Section):
    host: str = setting("127.0.0.1", "Address on which the page listens")
    port: int = setting(8350, "Its port; 0 takes any free one", ge=0, le=65535)
    names: Names = setting(
        (),
        "Host names that it answers to beside loopback's; with none, any if `host` is not loopback",
    )


def _pge_name(text: object) -> object:
    names = {name.lower(): str(pge) for pge in Pge for name in (pge, pge.section, pge.executable)}
    return names.get(text.lower(), text.lower()) if isinstance(text, str) else text


class Subscription(Section):
    name: str = setting("", "A default subscription of the same name is replaced", max_length=60)
    enabled: bool = setting(True, "false turns it off")
    esdt: Annotated[str, AfterValidator(str.upper)] = setting("", "Fire on products of this ESDT")
    missing_percent: int | None = setting(None, "if QAPercentMissingData reaches this", ge=0)
    out_of_bounds_percent: int | None = setting(
        None, "or QAPercentOutofBoundsData reaches this; with neither, on every product", ge=0
    )
    failed_pge: Annotated[str, BeforeValidator(_pge_name)] = setting(
        "", "Or fire when this PGE fails; `any` for all, and for files of no known kind"
    )
    pge_version: str = setting("", "Only for this version of the failed PGE")
    to: Addresses = setting((), "Recipients; with none, `mail.to`")
    ftp_url: FtpUrl = setting(
        "", "Push the FAILPGE tar to ftp:// or ftps://[USER:PASSWORD@]HOST[:PORT]/FOLDER"
    )
    expires: date | None = setting(None, "Its last day, UTC")
    warn_days: int = setting(14, "Warn by mail this long before", "days", ge=0, le=3660)

    @model_validator(mode="after")
    def _one_trigger(self) -> Self:
        if self.enabled and bool(self.esdt) == bool(self.failed_pge):
            raise ValueError("give either esdt or failed_pge")
        if self.failed_pge not in ("", "any", *Pge):
            raise ValueError(f"failed_pge must be any, {', '.join(Pge)}")
        return self


_NOT_USED_WITH = {
    "esdt": ("pge_version", "ftp_url"),
    "failed_pge": ("missing_percent", "out_of_bounds_percent"),
}


def _default_subscriptions(craft: Spacecraft) -> list[Subscription]:
    poor = [
        Subscription(
            name=stream,
            esdt=craft.esdt.product(stream).native,
            missing_percent=1,
            out_of_bounds_percent=1,
        )
        for stream in (Stream.EPHEMERIS, Stream.FDD_ATTITUDE)
    ]
    return [*poor, Subscription(name="failures", failed_pge="any")]


def is_among(name: str, listed: Collection[str]) -> bool:
    """Whether SECTION.NAME is listed, by itself or by its section."""
    return name in listed or name.partition(".")[0] in listed


class Settings(Section):
    edos: EdosParameters = EdosParameters()
    fdd_attitude: FddAttitudeParameters = FddAttitudeParameters()
    fdd_ephemeris: FddEphemerisParameters = FddEphemerisParameters()
    station: StationSettings = StationSettings()
    mail: MailSettings = MailSettings()
    web: WebSettings = WebSettings()
    replies: ReplySettings = ReplySettings()
    handoff: HandoffSettings = HandoffSettings()
    cnm: CnmSettings = CnmSettings()
    tables: TableSettings = TableSettings()
    subscriptions: tuple[Subscription, ...] = ()
    _craft: Spacecraft = PrivateAttr(default_factory=lambda: known.built_in())

    @property
    def craft(self) -> Spacecraft:
        """The spacecraft that they are about."""
        return self._craft

    @property
    def cloud_queues(self) -> dict[str, str]:
        """The URL of each SQS queue that is to be read, by the name of its round."""
        urls = {"cnm": self.cnm.queue_url, "cnm-replies": self.handoff.reply_queue_url}
        return {name: url for name, url in urls.items() if url}

    def about(self, craft: Spacecraft) -> Self:
        copy = self.model_copy()
        copy._craft = craft
        return copy

    def changed(self, pge: Pge, **values: object) -> Self:
        """With other values, which are not checked, for some parameters of one PGE."""
        return self.model_copy(update={pge.section: self.of(pge).model_copy(update=values)})

    def differences_from(self, other: "Settings") -> dict[str, Any]:
        """Our value of each setting that bears on a product and differs, by SECTION.NAME."""
        sections = {name.partition(".")[0] for name in OF_PRODUCTS}
        ours, theirs = (one.model_dump(mode="json", include=sections) for one in (self, other))
        return {
            f"{section}.{name}": value
            for section, values in ours.items()
            for name, value in values.items()
            if value != theirs[section][name] and is_among(f"{section}.{name}", OF_PRODUCTS)
        }

    def of_replacement(self, is_on_board: bool) -> FddEphemerisParameters:
        """An export of the spacecraft's own navigation is allowed what its packets were."""
        if not is_on_board:
            return self.fdd_ephemeris
        names = [name for name in FddEphemerisParameters.model_fields if "tolerance_metres" in name]
        wider = {n: max(getattr(self.edos, n), getattr(self.fdd_ephemeris, n)) for n in names}
        return self.fdd_ephemeris.model_copy(update=wider)

    def for_form(self, form: Form) -> Self:
        """With `edos.interval_seconds` that of the attitude packets, if those are to be read."""
        attitude = self.craft.packet.attitude
        if form is Form.LEVEL0_ATTITUDE and attitude and attitude.interval_seconds:
            return self.changed(Pge.EDOS, interval_seconds=attitude.interval_seconds)
        return self

    def makes(self, stream: Stream) -> bool:
        """Whether the EDOS PGE makes that stream."""
        if stream is Stream.EPHEMERIS:
            return self.edos.make_ephemeris and self.craft.packet.ephemeris is not None
        return self.edos.make_attitude and self.craft.packet.attitude is not None

    def asks_for(self, stream: Stream) -> bool:
        """Whether replacement data is ever asked for."""
        section = self.fdd_attitude if stream is Stream.FDD_ATTITUDE else self.edos
        return not section.ignore_request

    def of(self, pge: Pge) -> Parameters:
        parameters: Parameters = getattr(self, pge.section)
        return parameters

    def without_effect(self) -> list[str]:
        """A sentence on each setting of a station that another makes pointless."""
        found = []
        if self.station.redis_url and self.station.redis_server:
            found.append("station.redis_server is not used, since station.redis_url is set")
        names = [one.name.lower() for one in self.subscriptions if one.name]
        for name in sorted({name for name in names if names.count(name) > 1}):
            found.append(f"only the last subscription named {name!r} is used")
        for one in self.active_subscriptions:
            kind = "esdt" if one.esdt else "failed_pge"
            for field in _NOT_USED_WITH[kind]:
                if getattr(one, field) not in (None, "") and field in one.model_fields_set:
                    found.append(f"{field} of subscription {one.name!r} is not used with {kind}")
        return found

    @property
    def active_subscriptions(self) -> list[Subscription]:
        """The defaults and the user's own, each with a name."""
        named = {}
        defaults = _default_subscriptions(self.craft)
        for at, given in enumerate((*defaults, *self.subscriptions)):
            name = given.name.lower() or f"number {at - len(defaults) + 1}"
            named[name] = given.model_copy(update={"name": name, "to": given.to or self.mail.to})
        return [subscription for subscription in named.values() if subscription.enabled]
