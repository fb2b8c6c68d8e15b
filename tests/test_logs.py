from dvfsd.core.logs import Problems


def test_a_repeated_problem_is_logged_once_and_counted_every_time(caplog):
    problems = Problems()
    for _ in range(100):
        problems.report("write", "policy0", "refused")
    assert (len(caplog.records), problems.counts["write"]) == (1, 100)


def test_one_fault_on_many_policies_or_a_flapping_one_does_not_flood(caplog):
    problems = Problems()
    for number in range(512):
        problems.report("write", f"policy{number}", "refused")
        problems.report("source", "app", "down")
        problems.clear("source", "app")
    assert 2 <= len([record for record in caplog.records if record.levelname == "WARNING"]) <= 24


def test_outside_text_cannot_forge_a_line_or_move_the_cursor(caplog):
    Problems().report("source", "app", "bad\n<0>emergency\x1b[2J")
    assert caplog.messages == [r"app: bad\n<0>emergency\x1b[2J"]
