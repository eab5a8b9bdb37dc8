from benchmarks.drill import Site, broken_promises, drill


def test_every_outcome_is_stored_once_through_every_fault(tmp_path):
    found = drill(tmp_path, Site.faults, robots=6, seconds=3.5)
    assert broken_promises(found) == {}
    assert found["unanswered"] and found["spooled"]


def test_a_rolling_restart_loses_nothing_and_alerts_nobody(tmp_path):
    found = drill(tmp_path, Site.restarts, robots=12, seconds=2)
    assert broken_promises(found, "silent", "abandoned", "database_down") == {}
