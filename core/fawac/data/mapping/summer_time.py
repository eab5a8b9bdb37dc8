"""Makes an even clock of local dates, in which an hour comes twice as summer time ends."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from fawac.arrays import Flags, Indices
from fawac.data.mapping.file import map_line
from fawac.data.mapping.streams import STALE_PERIODS, period, repeats_a_row
from fawac.data.signals import DAY, HOUR, SECOND, Log, Signal, Times
from fawac.errors import ConfigError
from fawac.names import suggestion

EPOCH = datetime(1970, 1, 1)
QUARTER_HOUR = HOUR // 4  # Every zone changes its offset at one.
# With no zone named, clocks may go back in these months, in five hours from a Saturday at 23:00.
MONTHS_OF_A_CHANGE = (2, 3, 4, 9, 10, 11)
FIRST_SATURDAY_NIGHT = 2 * DAY + 23 * HOUR  # Of 1970.
HOURS_OF_A_CHANGE = 5
NIGHT_HOURS = (22, 23, 0, 1, 2, 3)
NEARLY_AN_HOUR = 0.7 * HOUR
LEAST_TIED_SHARE = 0.3  # Of an hour's rows, beyond the share at other times, if it came twice.


def without_summer_time(
    log: Log,
    name: str,
    times: Times,
    zone: str | None,
    readings: Sequence[Signal],
    series: Callable[[], Indices],
) -> Times:
    """Return local dates in UTC; or with no zone, an hour later from where that hour repeats.

    The order of the rows says which of the two hours a row is from.

    Args:
        log: The log, for notes and error messages.
        name: The clock's column.
        times: Its dates, shape [rows].
        zone: The map's `time_zone`.
        readings: Other columns, which tell a row that was sent twice from a new one.
        series: Numbers each row's tag or robot, within which time runs one way; shape [rows].

    Raises:
        DataError: An hour comes twice on another night, or in no order that tells the two apart.
        ConfigError: There is no such zone.
    """
    hour_of = partial(_Hour, log, name, times, readings=readings, series=series)
    even = _in_zone(times, zone, hour_of) if zone else _with_no_zone(log, name, times, hour_of)
    for rows in _nights_that_still_go_back(times, even):
        if hour_of(rows).second_pass() is not None:
            raise log.ambiguity_error(
                f"{name!r} goes back an hour on {_as_date(times[rows[0]]):%Y-%m-%d}, as when "
                f"summer time ends{f', but not in {zone}' if zone else ''}.",
                map_line("time_zone", "the log's own, such as Africa/Cairo"),
            )
    return even


def _in_zone(times: Times, zone: str, hour_of: Callable[[Indices], "_Hour"]) -> Times:
    """Return local dates in UTC."""
    earlier, later = _in_utc(times, _zone_named(zone))
    doubtful = np.flatnonzero(earlier != later)
    for night in np.unique(times[doubtful] // DAY):
        rows = doubtful[times[doubtful] // DAY == night]
        hour = hour_of(rows)
        is_second = hour.second_pass()
        rows = rows[hour.likeliest_second_pass() if is_second is None else is_second]
        earlier[rows] = later[rows]
    return earlier


def _with_no_zone(
    log: Log, name: str, times: Times, hour_of: Callable[[Indices], "_Hour"]
) -> Times:
    """Return local dates, an hour later from each usual night on which an hour repeats."""
    repeated = []
    for start, rows in _hours_that_may_repeat(times):
        is_second = hour_of(rows).second_pass()
        if is_second is not None:
            repeated.append((start, rows[is_second]))
            log.notes.append(
                f"{name!r} goes back an hour on {_as_date(start):%Y-%m-%d}, as summer time ends, "
                "so later times count an hour more. For true times, give the map a `time_zone`."
            )
    even = times.copy() if repeated else times
    for start, rows in repeated:
        even[times >= start + HOUR] += HOUR
        even[rows] += HOUR
    return even


def _as_date(time: int) -> datetime:
    return EPOCH + timedelta(seconds=int(time) // SECOND)


def _zone_named(name: str) -> ZoneInfo:
    zones = {each.lower(): each for each in available_timezones()}
    if found := zones.get(name.strip().lower().replace(" ", "_")):
        return ZoneInfo(found)
    raise ConfigError(
        f"The map's `time_zone` {name!r} is unknown.{suggestion(name, list(zones.values()))} "
        'Give a name such as "Europe/Berlin".'
    )


def _in_utc(times: Times, zone: ZoneInfo) -> tuple[Times, Times]:
    """Return the earlier and the later moment that each local date can be. Mostly they are one."""
    quarters, quarter_of_row = np.unique(times // QUARTER_HOUR, return_inverse=True)
    dates = [_as_date(quarter * QUARTER_HOUR) for quarter in quarters]
    offsets = np.array(
        [[zone.utcoffset(date.replace(fold=fold)) for date in dates] for fold in (0, 1)],
        "timedelta64[ns]",
    ).view(np.int64)
    # In the hour that spring skips, the order is the other way round, and no row should lie there.
    return times - offsets[0][quarter_of_row], times - offsets.min(axis=0)[quarter_of_row]


def _hours_that_may_repeat(times: Times) -> Iterator[tuple[int, Indices]]:
    """Yield the start and the rows of each hour in which some country may end summer time."""
    at_night = np.flatnonzero((times - FIRST_SATURDAY_NIGHT) % (7 * DAY) < HOURS_OF_A_CHANGE * HOUR)
    hours = times[at_night] // HOUR
    for hour in np.unique(hours):
        rows = at_night[hours == hour]
        if _as_date(hour * HOUR).month in MONTHS_OF_A_CHANGE and (np.diff(times[rows]) <= 0).any():
            yield int(hour * HOUR), rows


def _nights_that_still_go_back(times: Times, even: Times) -> Iterator[Indices]:
    """Yield the rows of each hour of the night in which `even` turns back by most of an hour."""
    ticks = np.diff(even)
    if np.count_nonzero(ticks < 0) > np.count_nonzero(ticks > 0):  # Newest first.
        ticks = -ticks
    at = np.flatnonzero((ticks < -NEARLY_AN_HOUR) & (ticks > -HOUR))
    hours = times[at] // HOUR
    for hour in np.unique(hours[hours == times[at + 1] // HOUR]):
        if _as_date(hour * HOUR).hour in NIGHT_HOURS:
            rows = np.flatnonzero(times // HOUR == hour)
            if not np.ptp(even[rows] - times[rows]):  # Else its two times were told apart.
                yield rows


class _Hour:
    """The rows of an hour that may have come twice. The arguments are `without_summer_time`'s."""

    def __init__(
        self,
        log: Log,
        name: str,
        times: Times,
        rows: Indices,
        readings: Sequence[Signal],
        series: Callable[[], Indices],
    ) -> None:
        self._log = log
        self._name = name
        self._times = times
        self._rows = rows
        self._readings = readings
        self._series = series()

    def _each_series(self) -> Iterator[tuple[Indices, Times]]:
        """Yield each series' places among the hour's rows, oldest first; and its other times."""
        in_hour = np.zeros(len(self._times), bool)
        in_hour[self._rows] = True
        near = np.flatnonzero(np.abs(self._times - self._times[self._rows[0]]) < 3 * HOUR)
        near = near[np.argsort(self._series[near], kind="stable")]
        for own in np.split(near, np.flatnonzero(np.diff(self._series[near])) + 1):
            if np.sign(np.diff(self._times[own])).sum() < 0:
                own = own[::-1]
            yield np.searchsorted(self._rows, own[in_hour[own]]), self._times[own[~in_hour[own]]]

    def second_pass(self) -> Flags | None:
        """Return which rows are from its second time; None if nothing shows that it had one."""
        is_second = self.likeliest_second_pass()
        is_shown = has_a_guess = False
        for places, other_times in self._each_series():
            rows = self._rows[places]
            is_new = ~repeats_a_row(self._times[rows], [each.take(rows) for each in self._readings])
            times = self._times[rows[is_new]]
            gap = period(np.sort(other_times)) or period(np.sort(times)) or HOUR
            backs = np.flatnonzero(np.diff(times) <= -min(STALE_PERIODS * gap, HOUR - 2 * gap))
            if len(backs) == 1 and not _came_late(times, backs[0] + 1, gap):
                is_second[places] = np.arange(len(places)) >= np.flatnonzero(is_new)[backs[0] + 1]
                is_shown = True
            elif (
                len(other_times)
                and _tied_share(times) > _tied_share(other_times) + LEAST_TIED_SHARE
            ):
                problem = (
                    "this hour comes twice, as when summer time ends, and the order of the rows "
                    "does not tell the two apart. Export the log in UTC, or in the order in which "
                    "it was recorded."
                )
                raise self._log.error(self._name, problem, int(rows.min()))
            else:
                has_a_guess |= len(rows) > 0
        if is_shown and has_a_guess and self._in_order_of_time() is None:
            self._log.notes.append(
                "Some tags have too few readings in the hour that comes twice to tell which of the "
                "two they are from, and may be an hour late. Export in UTC to be sure."
            )
        return is_second if is_shown else None

    def _in_order_of_time(self) -> Flags | None:
        """Return which rows are from its second time, if series take turns and go back as one."""
        backs = np.flatnonzero(np.diff(self._times[self._rows]) < -HOUR / 2).tolist()
        if len(backs) == 1 and len(set(self._series[self._rows[: backs[0] + 1]])) > 1:
            return np.asarray(np.arange(len(self._rows)) > backs[0])
        return None

    def likeliest_second_pass(self) -> Flags:
        """Return which rows count as its second time where their own series does not go back."""
        if (is_second := self._in_order_of_time()) is not None:
            return is_second

        # Else the later time, so that no reading is known too soon; unless its series ends here.
        is_second = np.zeros(len(self._rows), bool)
        for places, other_times in self._each_series():
            is_second[places] = (other_times > self._times[self._rows[0]]).any()
        return is_second


def _came_late(times: Times, start: int, gap: float) -> bool:
    """Return whether the rows from `start`, where the clock goes back, only fill a hole."""
    before, after = times[:start], times[start:]
    if after[0] + HOUR - before[-1] <= STALE_PERIODS * gap:
        return False
    late = after[after <= before[-1]]
    return not ((before >= late.min()) & (before <= late.max())).any()


def _tied_share(times: Times) -> float:
    return 1 - len(np.unique(times)) / max(len(times), 1) if len(times) else 0.0
