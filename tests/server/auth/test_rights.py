from datetime import datetime

from sidelight_server.auth.rights import WeeklyHours


def time_us(text):
    return round(datetime.fromisoformat(text).timestamp()) * 10**6


def test_hours_run_over_midnight_and_the_end_of_the_week_and_follow_summer_time():
    hours = WeeklyHours.parse(["Sat - Sun 22:00-6:00"], "Europe/Paris")
    spans = hours.spans_within(time_us("2031-03-28T00:00Z"), time_us("2031-04-02T00:00Z"))
    assert list(spans) == [
        (time_us("2031-03-29T21:00Z"), time_us("2031-03-30T04:00Z")),
        (time_us("2031-03-30T20:00Z"), time_us("2031-03-31T04:00Z")),
    ]
