"""Which governors let a band work, and replacing one that does not."""

from dvfsd.core.errors import KernelFileError
from dvfsd.core.topology import EAGER_GOVERNORS
from dvfsd.linux.bounds import PSTATE
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.sysfs import Sysfs

_FOLLOWERS = ("schedutil", "ondemand", "conservative")


def pins_low(sysfs: Sysfs, domain: Domain) -> bool:
    """Whether the governor holds the clock down whatever the load. Under "performance" the ceiling sets it."""
    if domain.governor_name == "powersave" and not domain.driver.self_scaling:
        # The kernel lists exactly these two for any driver that picks frequencies itself.
        return _listed(sysfs, domain) != ["performance", "powersave"]
    return domain.governor_name == "userspace"


def is_eager(sysfs: Sysfs, domain: Domain) -> bool:
    """Whether a few milliseconds of work take the clock to the top. Without HWP, intel_pstate acts as ondemand."""
    in_software = sysfs.exists(f"{PSTATE}/num_pstates") and not sysfs.exists(
        f"{domain.folder}/energy_performance_preference"
    )
    return domain.governor_name in EAGER_GOVERNORS or (domain.driver.self_scaling and in_software)


def replacements(sysfs: Sysfs, domain: Domain) -> list[str]:
    """Best first. One that is not listed may load as a module."""
    listed = _listed(sysfs, domain)
    return [*sorted(_FOLLOWERS, key=lambda name: name not in listed), "performance"]


def note_companions(sysfs: Sysfs, domain: Domain) -> None:
    """The userspace governor forgets its speed when it is replaced."""
    path = f"{domain.folder}/scaling_setspeed"
    if domain.governor_name == "userspace" and (khz := sysfs.number(path)):
        domain.keep_with_governor({path: str(khz)})


def replace(sysfs: Sysfs, domain: Domain, step: int) -> None:
    assert domain.governor
    failure = KernelFileError(f"{domain.folder} took no governor that follows load")
    for name in replacements(sysfs, domain):
        try:
            domain.governor.write(name, step)
        except KernelFileError as error:
            failure = error
            continue
        if domain.governor.actuator.read() == name:
            domain.governor.recognise_exactly(name, step)
            domain.governor_name = name
            return
    raise failure


def _listed(sysfs: Sysfs, domain: Domain) -> list[str]:
    return (sysfs.read(f"{domain.folder}/scaling_available_governors") or "").split()
