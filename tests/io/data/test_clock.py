"""Reference dates in the many ways that files write them."""

import numpy as np
import pytest

from parhalf.errors import InputError
from parhalf.io.data.clock import Clock, instant
from parhalf.io.data.units import ratio

HOURS = Clock("hours since 2000-01-01")


@pytest.mark.parametrize(
    ("rest", "hours"),
    [
        *((rest, 12) for rest in (" 12", "T12", "T12Z", " 1200", "  12:00:00", "_12:0:0.0 UTC")),
        *((rest, 12.5) for rest in ("T123000", " 12:30:00 0:00", " 12:30 (UTC)", " 6:30 -6")),
        *((rest, -5.5) for rest in (" 00:00:00 +5:30", "T00:00+0530", "+05:30")),
        (" 00:00:1.8", 0.0005),
    ],
)
def test_every_part_of_a_date_counts(rest, hours):
    other = Clock(f"days since 2000-1-1{rest}")
    assert HOURS.convert("time", np.zeros(1), other) == pytest.approx([hours])


def test_a_zone_may_be_named_if_it_is_that_of_greenwich():
    other = Clock("days since 2000-01-01 03:00:00 +0000 UTC")
    assert HOURS.convert("time", np.zeros(1), other) == pytest.approx([3])


@pytest.mark.parametrize("rest", [" 12:00 5:00", " 25:00", " 12:00 EST+1", " 03:00:00 EST"])
def test_a_time_or_a_zone_that_is_not_understood_is_refused(rest):
    with pytest.raises(InputError, match="Give a valid date"):
        HOURS.convert("time", np.zeros(1), Clock(f"days since 2000-01-01{rest}"))


def test_a_cases_date_may_have_a_zone_and_no_hour():
    assert instant("time.end", "2000-01-02+02:00", {}, HOURS) == 22


@pytest.mark.parametrize("word", ["months", "Months"])
def test_a_month_has_thirty_days_in_a_year_of_360(word):
    assert ratio("time", Clock(f"{word} since 2000-01-01", "360_day").tick, "day") == 30
