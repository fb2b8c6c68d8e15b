"""CPU hotplug events. They only hasten a scan, so losing them does no harm."""

from dvfsd.core.errors import reason
from dvfsd.core.logs import log

_MOST_EVENTS = 4096


class Hotplug:
    def __init__(self) -> None:
        try:
            import pyudev

            self._monitor = pyudev.Monitor.from_netlink(pyudev.Context())
            self._monitor.filter_by("cpu")
            self._monitor.start()
        except (ImportError, OSError) as error:
            self._monitor = None
            log.info("no udev events (%s); hotplug is found by polling", reason(error))

    def happened(self) -> bool:
        """Whether any CPU has come or gone since the last call."""
        events: list[str] = []
        try:
            while self._monitor and len(events) < _MOST_EVENTS:
                if (device := self._monitor.poll(timeout=0)) is None:
                    break
                events.append(f"{device.sys_name} {device.action}")
        except OSError:
            events.append("events were lost")
        if events:
            more = f" and {len(events) - 4} more" if len(events) > 4 else ""
            log.info("udev: %s%s", ", ".join(events[:4]), more)
        return bool(events)
