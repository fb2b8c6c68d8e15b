"""/sys and /proc under a root folder, with a load that responds to the limits written there."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

CPU = "sys/devices/system/cpu"
RAPL = "sys/class/powercap/intel-rapl:0"
UNCORE = f"{CPU}/intel_uncore_frequency"
STEPS_KHZ = tuple(range(800_000, 3_200_001, 200_000))
TOP_KHZ = STEPS_KHZ[-1]
BASE_KHZ = 2_400_000
TOP_RATE = 1000.0
SETTINGS = ("scaling_governor", "scaling_min_freq", "scaling_max_freq", "energy_performance_preference")


def policy_path(number: int, name: str = "") -> str:
    return f"{CPU}/cpufreq/policy{number}/{name}".rstrip("/")


def latency_page(requests: float, queued: float = 0.0) -> str:
    """A histogram in which the `queued` requests, and 0.2 % of the others, take longer than 50 ms."""
    shares = {"0.005": 0.6, "0.01": 0.9, "0.025": 0.99, "0.05": 0.998, "0.1": 1.0, "+Inf": 1.0}
    counts = {le: share * (requests if share == 1 else requests - queued) for le, share in shares.items()}
    return "\n".join(f'api_seconds_bucket{{le="{le}"}} {int(count)}' for le, count in counts.items())


class Tree:
    """Each policy is named after its first CPU. The application counts its items in app.prom."""

    def __init__(
        self,
        root: Path,
        policies: Sequence[Sequence[int]] = ((0,), (1,)),
        *,
        driver: str = "acpi-cpufreq",
        governor: str = "schedutil",
        rapl: bool = False,
    ) -> None:
        self.root, self.policies, self.rapl = root, {cpus[0]: tuple(cpus) for cpus in policies}, rapl
        self.now = self.items = self.joules = 0.0
        self.idle_s = {cpu: 1000.0 for cpus in policies for cpu in cpus}
        self.offline: set[int] = set()  # policies
        self.exports, self.tickless = True, False
        self.exports_counters = self.exports_latency = False  # in perf.prom and api.prom
        self.queues, self.queued = False, 0.0  # whether items done on a saturated CPU are late, and how many were
        self.cycles = dict.fromkeys(self.idle_s, 0.0)
        self.khz: dict[int, int] = {}  # the real clock, by policy
        self.deliver: Callable[[int, float], float] = lambda number, khz: khz
        for number, cpus in self.policies.items():
            files = {"related_cpus": " ".join(map(str, cpus)), "affected_cpus": " ".join(map(str, cpus))}
            files |= dict.fromkeys(("cpuinfo_min_freq", "scaling_min_freq"), str(STEPS_KHZ[0]))
            files |= dict.fromkeys(("cpuinfo_max_freq", "scaling_max_freq", "scaling_cur_freq"), str(TOP_KHZ))
            for name, value in files.items():
                self.put(policy_path(number, name), value)
        self.set_driver(driver, governor)
        self.put(f"{CPU}/present", ",".join(map(str, self.idle_s)))
        self.put(f"{CPU}/online", ",".join(map(str, self.idle_s)))
        self.put("proc/sys/kernel/random/boot_id", "first-boot")
        if rapl:
            self.put(f"{RAPL}/name", "package-0")
            self.put(f"{RAPL}/max_energy_range_uj", 10**9)
        self.advance(0.0, 0.0)

    def set_driver(self, driver: str, governor: str) -> None:
        self.self_scaling = driver in ("intel_pstate", "amd-pstate-epp")
        governors = (
            "performance powersave" if self.self_scaling else "ondemand userspace powersave performance schedutil "
        )
        for number in self.policies:
            files = {
                "scaling_driver": driver,
                "scaling_governor": governor,
                "scaling_setspeed": str(STEPS_KHZ[0]) if governor == "userspace" else "<unsupported>",
                "scaling_available_governors": governors,
            }
            if self.self_scaling:
                files["energy_performance_preference"] = (
                    "performance" if governor == "performance" else "balance_power"
                )
                files["base_frequency"] = str(BASE_KHZ)
            elif driver == "acpi-cpufreq":
                files["scaling_available_frequencies"] = "".join(f"{khz} " for khz in reversed(STEPS_KHZ))
            for name, value in files.items():
                self.put(policy_path(number, name), value)

    def add_uncore(self, name: str, **more: object) -> None:
        limits = {
            f"{kind}{end}_freq_khz": khz
            for kind in ("", "initial_")
            for end, khz in (("min", 800_000), ("max", 2_400_000))
        }
        for file, value in {**limits, **more}.items():
            self.put(f"{UNCORE}/{name}/{file}", value)

    def put(self, path: str, value: object) -> None:
        """In place, so that descriptors that are held open see it."""
        whole, data = f"{self.root}/{path}", f"{value}\n".encode()
        try:
            descriptor = os.open(whole, os.O_WRONLY)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(whole), exist_ok=True)
            descriptor = os.open(whole, os.O_WRONLY | os.O_CREAT, 0o644)
        os.ftruncate(descriptor, os.write(descriptor, data))
        os.close(descriptor)

    def word(self, number: int, name: str) -> str:
        try:
            with open(f"{self.root}/{policy_path(number, name)}", "rb", buffering=0) as file:
                return b"".join(file.read().split()[:1]).decode()
        except FileNotFoundError:
            return ""

    def limits(self, number: int = 0) -> tuple[int, int]:
        return int(self.word(number, "scaling_min_freq")), int(self.word(number, "scaling_max_freq"))

    def settings(self) -> dict[str, str]:
        return {f"{number}/{name}": self.word(number, name) for number in self.policies for name in SETTINGS}

    def choose(self, number: int, wanted_khz: float, low: int, high: int) -> float:
        """The clock that the governor asks for."""
        return min(max(wanted_khz, low), high)

    def advance(self, seconds: float, load: float | Sequence[float]) -> None:
        """`load` is the share of the top step that each policy's CPUs need."""
        self.now += seconds
        lines, watts = {}, 10.0
        for index, (number, cpus) in enumerate(self.policies.items()):
            if number in self.offline:
                continue
            need, (low, high) = load if isinstance(load, int | float) else load[index], self.limits(number)
            share = self.deliver(number, self.choose(number, 2 * need * TOP_KHZ, low, high)) / TOP_KHZ
            busy = min(need / share, 1.0)
            self.khz[number] = round(share * TOP_KHZ)
            no_tick = self.self_scaling and (self.tickless or not need)
            self.put(policy_path(number, "scaling_cur_freq"), low if no_tick else self.khz[number])
            items = TOP_RATE * busy * share * seconds / len(self.policies)
            self.items += items
            if busy == 1:
                self.queued += items
            watts += 40 * busy * (0.3 * share + 0.7 * share**3) / len(self.policies)
            for cpu in cpus:
                self.idle_s[cpu] += (1 - busy) * seconds
                self.cycles[cpu] += busy * seconds * self.khz[number] * 1e3
                user_s, idle_s = max(self.now + 1001 - self.idle_s[cpu], 0), self.idle_s[cpu] + 1e-8
                lines[cpu] = f"cpu{cpu} {int(100 * user_s)} 0 0 {int(100 * idle_s)} 0 0 0 0 0 0"
        self.put(
            "proc/stat", "\n".join(["cpu  0 0 0 0 0 0 0 0 0 0", *(lines[cpu] for cpu in sorted(lines)), "intr 0"])
        )
        self.joules += watts * seconds
        if self.rapl:
            self.put(f"{RAPL}/energy_uj", int(self.joules * 1e6) % 10**9)
        if self.exports:
            self.put("app.prom", f"items_total {int(self.items)}")
        if self.exports_counters:
            names = {"node_perf_cpucycles_total": 1, "node_perf_instructions_total": 2}
            series = (
                f'{name}{{cpu="{cpu}"}} {k * n:.0f}' for name, k in names.items() for cpu, n in self.cycles.items()
            )
            self.put("perf.prom", "\n".join(series))
        if self.exports_latency:
            self.put("api.prom", latency_page(self.items, self.queued if self.queues else 0.0))

    def play(self, step: Callable[[float], float], seconds: float, load: float | Sequence[float]) -> int:
        """Returns the number of steps."""
        end, steps = self.now + seconds - 1e-6, 0
        while self.now < end:
            self.advance(step(self.now) - self.now, load)
            steps += 1
        return steps
