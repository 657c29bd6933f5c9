"""The promise, through random schedules. `make bench ONLY=promise` runs 100,000."""

import pytest

from tests.service.write.schedules import BeatsRegardless, ForgetsOldFlags, run_schedules


def test_no_schedule_breaks_the_promise(tmp_path):
    seen, broken = run_schedules(tmp_path, range(400))
    assert not broken
    assert min(seen[what] for what in ("true flags under a beat", "reload", "kill_and_restart")) > 400


@pytest.mark.parametrize(
    ("guard_type", "offence"),
    [
        (ForgetsOldFlags, "a beat over a flag that has left the file"),
        (BeatsRegardless, "a true flag beside an unknown value"),
    ],
)
def test_the_schedules_find_a_guard_that_lacks_a_mend(tmp_path, guard_type, offence):
    _, broken = run_schedules(tmp_path, range(50), guard_type)
    assert any(found.startswith(offence) for found in broken.values())
