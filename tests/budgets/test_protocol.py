"""The record, the division, and the protocol under faults, with no real store."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.budgets import admin
from dvfsd.budgets.division import fair_shares
from dvfsd.budgets.history import EXPIRY_S, LEASE_S, History
from dvfsd.budgets.link import Link
from dvfsd.budgets.member import Identity, Member
from dvfsd.budgets.record import MOST_MEMBERS, Entry, Record, decode, encode
from dvfsd.budgets.store import Stored
from dvfsd.core.errors import BudgetError
from dvfsd.core.readings import PowerNeed
from dvfsd_sim.memory_store import MemoryStore
from dvfsd_sim.protocol import ProtocolRun
from harness import FORMATS, damaged

SAMPLE = (FORMATS / "budget-v1.json").read_text().strip()


def test_the_frozen_sample_opens_whole():
    record = decode(SAMPLE)
    assert encode(record) == SAMPLE
    assert list(map(record.counted_watts, record.members.values())) == [190.5, 75, 230]


@given(damaged(SAMPLE.encode()))
def test_a_damaged_record_is_refused_or_can_be_divided(data):
    try:
        record = decode(data.decode(errors="replace"))
    except BudgetError as error:
        assert "left alone" in str(error)
    else:
        assert all(watts >= 0 for watts in fair_shares(record).values())


def record_of(total_watts, members):
    """Each member is its priority and what it wants. Its fallback is 50 W."""
    entries = (Entry("", "", 0, "active", priority, 50.0, 50.0, wanted, 0.0, 0.0) for priority, wanted in members)
    return Record("", total_watts, {str(k): entry for k, entry in enumerate(entries)})


@given(st.lists(st.tuples(st.integers(0, 2), st.floats(0, 300)), min_size=1, max_size=9), st.floats(0, 900))
def test_watts_go_by_priority_then_equally_and_none_lie_unused_while_one_is_held_back(members, spare_watts):
    total_watts = 50 * len(members) + spare_watts
    shares = list(fair_shares(record_of(total_watts, members)).values())
    assert min(shares) >= 50 and sum(shares) <= total_watts + 1e-6
    for (priority, wanted), share in zip(members, shares, strict=True):
        if share < wanted - 1e-6:
            assert sum(shares) == pytest.approx(total_watts)
            for (other_priority, _), other in zip(members, shares, strict=True):
                assert other_priority > priority or other <= (share if other_priority == priority else 50) + 1e-6


class Rack:
    """Members that take turns at a store in memory."""

    def __init__(self, total_watts=300.0):
        self.store, self.now, self.links, self.wants, self.caps = MemoryStore(), 0.0, {}, {}, {}
        admin.set_total(self.store, "r", total_watts)

    def join(self, key, wanted_watts=200.0, *, name=None, machine="", fallback_watts=50.0, **options):
        member = Member(Identity(name or key, machine, key), fallback_watts, 0)
        self.links[key] = Link(member, self.store, lambda: "r", clock=lambda: self.now, **options)
        self.wants[key] = wanted_watts

    def run(self, seconds, cut=()):
        for _ in range(round(2 * seconds)):
            self.now += 0.5
            for key, link in self.links.items():
                self.caps[key] = link.cap_watts(PowerNeed(self.wants[key], 0.0, 200.0))
                if key not in cut:
                    link.exchange()
        return [round(self.caps[key]) for key in self.links]

    @property
    def record(self):
        return decode(self.store.read("r").text)


@pytest.fixture
def rack():
    rack = Rack()
    for key, wanted_watts in {"a": 200.0, "b": 200.0, "c": 10.0}.items():
        rack.join(key, wanted_watts)
    assert rack.run(10) == [125, 125, 50]
    return rack


def test_a_member_that_is_cut_off_falls_back_before_the_others_take_its_watts(rack):
    assert rack.run(LEASE_S, cut="a") == [50, 125, 50]
    assert rack.run(EXPIRY_S - LEASE_S + 1, cut="a") == [50, 200, 50]
    assert rack.record.members["a"].state == "silent"
    assert rack.run(10) == [125, 125, 50]


def test_a_member_that_stops_is_counted_at_its_peak_until_it_is_forgotten(rack):
    (link := rack.links.pop("c")).leave(wait=False)
    link.exchange()
    assert rack.run(2) == [50, 50]
    admin.forget(rack.store, "r", "c", print)
    assert rack.run(3) == [150, 150]


def test_a_member_that_is_running_cannot_be_forgotten(rack, monkeypatch):
    monkeypatch.setattr(admin.time, "sleep", rack.run)
    with pytest.raises(BudgetError, match="still running"):
        admin.forget(rack.store, "r", "a", print)


def test_a_restore_keeps_the_lower_total_and_the_hosts_that_joined_since(rack):
    backup = rack.store.read("r").text
    rack.join("d", 10.0)
    admin.set_total(rack.store, "r", 240.0)
    assert rack.run(6) == [70, 70, 50, 50]
    rack.store.records["r"] = Stored(backup, "old")
    assert rack.run(30, cut="d") == [70, 70, 50, 50]
    assert (rack.record.total_watts, len(rack.record.members)) == (240, 4)


@pytest.mark.parametrize("machine", ["another", ""], ids=["another host", "a clone"])
def test_a_second_host_of_one_name_is_refused_and_writes_nothing(rack, machine):
    rack.join("twin", name="a", machine=machine)
    assert rack.run(30) == [125, 125, 50, 50]
    assert "another host is a member under the name 'a'" in rack.links["twin"].fault
    assert rack.record.members["a"].run == "a"


def test_a_host_that_was_killed_gets_its_place_back_once_its_old_lease_is_over(rack):
    del rack.links["a"]
    rack.join("again", name="a")
    assert rack.run(5) == [125, 50, 50]
    assert (rack.run(EXPIRY_S), rack.links["again"].fault) == ([125, 50, 125], "")


def test_the_fallbacks_must_fit_in_the_total(rack):
    with pytest.raises(BudgetError, match="add up to 150 W"):
        admin.set_total(rack.store, "r", 149.0)
    rack.join("d", fallback_watts=151.0)
    rack.run(2)
    assert "add up to 301 W" in rack.links["d"].fault
    assert (rack.record.total_watts, len(rack.record.members)) == (300, 3)


def test_one_host_too_many_is_refused():
    rack = Rack()
    rack.store.records["r"] = Stored(encode(record_of(1e4, [(0, 0.0)] * MOST_MEMBERS)), "full")
    rack.join("more")
    rack.run(1)
    assert "64 members, which is the limit" in rack.links["more"].fault


@pytest.mark.parametrize(
    ("text", "words"), [("{", "damaged"), (json.dumps(json.loads(SAMPLE) | {"version": 2}), "upgrade dvfsd")]
)
def test_a_record_that_cannot_be_used_is_never_overwritten(rack, text, words):
    rack.store.records["r"] = Stored(text, "theirs")
    assert rack.run(LEASE_S) == [50, 50, 50]
    with pytest.raises(BudgetError, match=words):
        admin.set_total(rack.store, "r", 500.0)
    assert words in rack.links["a"].fault and rack.store.read("r").text == text


def test_a_dry_run_does_not_join(rack):
    rack.join("d", watches=True)
    assert (rack.run(5)[-1], len(rack.record.members)) == (50, 3)


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 10_000), marks=pytest.mark.slow)], ids=str)
def test_no_faults_let_the_caps_pass_the_total(seeds):
    runs = [(run.worst_ratio, run.raised_watts) for run in (ProtocolRun(seed).play() for seed in seeds)]
    assert max(runs)[0] <= 1 + 1e-9
    assert sum(raised_watts > 0 for _, raised_watts in runs) > len(runs) / 2


class KeepsItsShare(Member):
    def _leased_watts(self, now):
        return max(self._granted_watts, self.fallback_watts)


class GivesBackFirst(Member):
    def _most_drawn_watts(self, now):
        return 0.0


class RaisesFirst(Member):
    def propose(self, stored, now, **options):
        if proposal := super().propose(stored, now, **options):
            self._granted_watts = proposal.cap_watts
        return proposal


class TrustsARestore(Member):
    class Trusting(History):
        def is_accounted_for(self, *_):
            return True

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.history = self.Trusting()


@pytest.mark.parametrize("kind", [KeepsItsShare, GivesBackFirst, RaisesFirst, TrustsARestore])
def test_the_simulation_catches_a_member_that_breaks_any_one_rule(kind):
    assert any(ProtocolRun(seed, kind).play().worst_ratio > 1.01 for seed in range(1000))
