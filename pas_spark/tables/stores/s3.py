"""Which server an S3 path is on, and the keys to it.

The server is the first that is named by the path's own options, by Spark's settings, or by the environment.
Keys are sent only to the server that they were given with.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from pyarrow import fs

from pas_spark.tables import paths

# Spark 3 puts this in its settings when nothing is named there.
_SPARK_DEFAULT = "s3.amazonaws.com"
_AMAZON = re.compile(r"\.amazonaws\.com(\.cn)?$")
_REGION_IN_HOST = re.compile(r"[.-]([a-z]{2}(?:-[a-z]+)+-\d+)\.")
_FIRST_REGION = "us-east-1"
# The waits double from 50 ms, so they add up to about 6 seconds.
_ATTEMPTS = 7
# In seconds. PyArrow's own are 1 and 3, and a store is silent for longer while it copies a large file.
_TIMEOUTS = {"connect_timeout": 5, "request_timeout": 120}


@dataclass(frozen=True)
class Keys:
    access: str
    secret: str = field(repr=False)
    token: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class S3Access:
    bucket: str
    endpoint: str | None  # a URL; None for Amazon's own
    region: str | None
    keys: Keys | None  # None leaves them to Amazon's chain: variables, profiles, and the machine's role
    is_anonymous: bool
    is_sparks_server: bool  # whether Spark would go to the same one
    options: Mapping[str, str]  # the path's further options, for PyArrow

    @classmethod
    def of(cls, path: str, settings: Mapping[str, str]) -> S3Access:
        """`settings` are Spark's."""
        server, _, query = paths.split_uri(path)
        user, _, bucket = server.partition("://")[2].rpartition("@")
        options = dict(parse_qsl(query[1:]))

        def setting(name: str) -> str:
            return settings.get(f"fs.s3a.bucket.{bucket}.{name}") or settings.get(f"fs.s3a.{name}", "")

        of_path = _url(options.pop("endpoint_override", ""), is_secure=options.pop("scheme", "https") == "https")
        named = "" if setting("endpoint") == _SPARK_DEFAULT else setting("endpoint")
        of_spark = _url(named, is_secure=setting("connection.ssl.enabled").lower() != "false")
        of_environment = _url(_variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"), is_secure=True)
        endpoint = of_path or of_spark or of_environment
        is_sparks_server = endpoint == of_spark

        provider = setting("aws.credentials.provider") if is_sparks_server else ""
        uses_own_keys = is_sparks_server and (not provider or "Simple" in provider or "Temporary" in provider)
        keys = _keys(*map(unquote, user.split(":", 1)))
        if uses_own_keys:
            keys = keys or _keys(setting("access.key"), setting("secret.key"), setting("session.token"))
        if endpoint:
            keys = keys or _keys(*map(_variable, ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")))

        region = options.pop("region", "") or (setting("endpoint.region") if is_sparks_server else "")
        if endpoint and not region:
            # With no region, PyArrow would ask Amazon for the bucket's.
            in_host = _REGION_IN_HOST.search(endpoint) if _is_amazons(endpoint) else None
            region = in_host[1] if in_host else _variable("AWS_REGION", "AWS_DEFAULT_REGION") or _FIRST_REGION
        return cls(
            bucket=bucket,
            endpoint=endpoint,
            region=region or None,
            keys=keys,
            is_anonymous=keys is None and "Anonymous" in provider and "," not in provider,
            is_sparks_server=is_sparks_server,
            options={name: value for name, value in options.items() if not name.startswith("allow_")},
        )

    @property
    def is_only_for_spark(self) -> bool:
        """Spark names a site's own server, and has keys that cannot be seen. Amazon's chain would ask other hosts."""
        if not (self.endpoint and self.is_sparks_server) or _is_amazons(self.endpoint):
            return False
        return not (self.keys or self.is_anonymous)

    def delta_options(self) -> dict[str, str]:
        """The same, as deltalake takes it."""
        options = {"AWS_ENDPOINT_URL": self.endpoint, "AWS_REGION": self.region, "aws_conditional_put": "etag"}
        if self.endpoint and self.endpoint.startswith("http:"):
            options["AWS_ALLOW_HTTP"] = "true"
        if self.keys:
            options["AWS_ACCESS_KEY_ID"] = self.keys.access
            options["AWS_SECRET_ACCESS_KEY"] = self.keys.secret
            options["AWS_SESSION_TOKEN"] = self.keys.token
        if self.is_anonymous:
            options["AWS_SKIP_SIGNATURE"] = "true"
        if self.keys or self.is_anonymous:
            options["AWS_EC2_METADATA_DISABLED"] = "true"
        return {name: value for name, value in options.items() if value}


def connect(access: S3Access) -> fs.FileSystem:
    class Client(fs.S3FileSystem):
        def __reduce__(self) -> tuple[Any, ...]:
            """PyArrow's own pickle forgets how often to retry."""
            return connect, (access,)

    arguments: dict[str, Any] = {"region": access.region, "anonymous": access.is_anonymous, **access.options}
    if access.endpoint:
        arguments["scheme"], _, arguments["endpoint_override"] = access.endpoint.partition("://")
    if access.keys:
        keys = access.keys
        arguments |= {"access_key": keys.access, "secret_key": keys.secret, "session_token": keys.token}
    return Client(retry_strategy=fs.AwsDefaultS3RetryStrategy(max_attempts=_ATTEMPTS), **_TIMEOUTS | arguments)


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _url(endpoint: str, is_secure: bool) -> str | None:
    if not endpoint:
        return None
    return (endpoint if "://" in endpoint else f"{'https' if is_secure else 'http'}://{endpoint}").rstrip("/")


def _is_amazons(endpoint: str) -> bool:
    return bool(_AMAZON.search(urlsplit(endpoint).hostname or ""))


def _keys(access: str, secret: str = "", token: str = "") -> Keys | None:
    return Keys(access, secret, token or None) if access and secret else None
