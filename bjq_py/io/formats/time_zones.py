"""The time zone that R means by a name."""

import datetime
import os
import re
import zoneinfo
from pathlib import Path

from bjq_py.checks.phrases import show
from bjq_py.checks.warning import warn

# POSIX's form, such as GMT+1 or <-03>3. Its hours count to the west.
_FIXED_OFFSET = re.compile(r"(?:[A-Za-z]{3,}|<[^>]+>)([-+]?)([01]?\d|2[0-3])(?::([0-5]\d))?")


def zone_of_r(name: str | None) -> str | datetime.tzinfo:
    """The time zone that R means by a name. With none, R takes that of the computer it runs on."""
    name = name or _local_name()
    if name is None:
        from dateutil.tz import tzlocal

        return tzlocal()
    if name.upper() in ("UTC", "ETC/UTC"):
        return "UTC"
    try:
        return zoneinfo.ZoneInfo(name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        pass
    if fixed := _FIXED_OFFSET.fullmatch(name):
        sign, hours, minutes = fixed.groups()
        west = datetime.timedelta(hours=int(hours), minutes=int(minutes or 0))
        return datetime.timezone(west if sign == "-" else -west)
    warn(
        f"The time zone {show(name)} is not known, so its moments are given in UTC.",
        kind="unknown time zone",
    )
    return "UTC"


def _local_name() -> str | None:
    """The name of this computer's zone, where the system gives one."""
    setting = os.environ.get("TZ", "").lstrip(":")
    if setting and not setting.startswith("/"):
        return setting
    zone_file = Path(setting or "/etc/localtime").resolve()
    _, is_named, name = zone_file.as_posix().partition("zoneinfo/")
    return name if is_named else None
