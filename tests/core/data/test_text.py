"""CSV as programs, people and dying loggers write it."""

import numpy as np
import pytest

from fawac.data.formats.text import delimited
from fawac.data.reader import starter_map
from tests.logs import (
    ACTED,
    OBSERVED,
    ROVER,
    SECONDS,
    assert_rover,
    dates,
    formulas,
    read,
    refusal,
    rover,
    table,
    write_csv,
)  # fmt: skip


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


def lines_of(log, columns):
    return write_csv(log, columns).read_text().splitlines()


@pytest.mark.parametrize(
    "written",
    [
        str,
        lambda x: str(x.tolist()),
        lambda x: str(tuple(x.tolist())),
        repr,
        lambda x: str(list(x)),
        lambda x: np.array2string(x, max_line_width=9),
    ],
    ids=["numpy", "list", "tuple", "repr", "list of numpy", "wrapped"],
)
def test_vectors_in_cells(log, written):
    cells = {"obs": map(written, ROVER.observations), "action": map(written, ROVER.actions)}
    write_csv(log, table(*OBSERVED, *ACTED, **{k: list(v) for k, v in cells.items()}))
    assert_rover(read(log))


def test_a_vector_that_numpy_abridged_is_refused(log):
    write_csv(log, table(*OBSERVED, obs=["[1. 2. ... 9.]"] * len(ROVER)))
    assert "cut short" in refusal(log)


@pytest.mark.parametrize(
    "words", [("False", "True"), ("FALSE", "TRUE"), ("no", "yes"), ("0", "true")]
)
def test_a_cost_in_words(log, words):
    assert_rover(read(write_csv(log, table(cost=np.take(words, ROVER.costs.astype(int))))))


@pytest.mark.parametrize(
    "extra",
    [
        ["-,m,m,m/s,%,%,,"],
        ["[-],[m],[m],[m/s],[1],[1],[1],[1]"],
        [",metres,metres,,,,,", "int,f,f,f,f,f,f,f"],
        ["1,m,m,m/s,V,V,pt,1"],
    ],
)
def test_rows_of_units_under_the_header_also_where_two_files_were_joined(log, extra):
    header, *rows = lines_of(log, table())
    log.write_text("\n".join([header, *extra, *rows[:28], header, *extra, *rows[28:]]))
    assert "units" in assert_rover(read(log)).notes[0]


def test_a_preamble_with_commas_and_numbers_above_a_header_of_own_names(log):
    header, *rows = lines_of(log, table())
    preamble = [
        "Logger,v2",
        "Rate,10",
        "# one, two, three, four, five, six, seven, eight, nine, ten",
        "",
    ]
    log.write_text(
        "\n".join([*preamble, "# " + header.replace("obs_", "s ").replace("act_", "m "), *rows])
    )
    assert_rover(read(log, observation="s *", action="m *"))


@pytest.mark.parametrize("other", ["ok", ""])
def test_a_label_that_begins_with_a_hash_is_no_comment(log, other):
    labels = [f"#{row}" if row % 5 == 0 else other for row in range(len(ROVER))]
    header, *rows = lines_of(log, {"tag": labels} | table())
    log.write_text("\n".join([header, "# a comment", *rows[:9], "# padded,,,,,,,,", *rows[9:]]))
    assert_rover(read(log))
    assert_rover(read(write_csv(log, table(episode=[f"#{n}" for n in table()["episode"]]))))


def test_a_row_that_is_commented_out_is_left_out_with_a_note(log):
    header, *rows = lines_of(log, table())
    log.write_text("\n".join([header, *rows[:9], "#0,9,9,9,0,0,0,0", *rows[9:]]))
    assert "1 rows that are commented out" in assert_rover(read(log)).notes[0]


@pytest.mark.parametrize(
    "end",
    ["6", "6,1.25,-3.", "6,1,1,1,1,1,1,", "6,1,1,1,1,1,1,-", '6,"1', "6,1\n", "6,1.2\0\0\0\0"],
)
def test_a_last_line_that_is_cut_short(log, end):
    log.write_text("\n".join([*lines_of(log, table()), end]))
    assert "cut short" in assert_rover(read(log)).notes[0]


def test_a_whole_last_line_needs_no_line_end(log):
    log.write_text("\n".join(lines_of(log, table())))
    assert assert_rover(read(log)).notes == ()


@pytest.mark.parametrize(("group", "mark"), [(",", "."), (".", ","), (" ", ","), ("'", ".")])
def test_thousands_separators_are_refused_until_the_map_names_the_decimal_mark(log, group, mark):
    wide = np.arange(len(ROVER)) + 980
    columns = {
        name: [str(x).replace(".", mark) for x in values] for name, values in table().items()
    }
    write_csv(
        log, columns | {"obs_load": [f"{x:,}".replace(",", group) for x in wide]}, delimiter=";"
    )
    assert "thousands" in refusal(log) and f'decimal = "{mark}"' in refusal(log)
    episodes = read(log, decimal=mark, observation=[*OBSERVED, "obs_load"]).episodes
    assert (episodes.observations == np.column_stack([ROVER.observations, wide])).all()


def test_commas_before_three_digits_could_be_either_where_nothing_else_has_decimals(log):
    log.write_text('episode,obs,action,reward,cost\n0,"1,512",1,1,0\n0,"1,640",2,1,0\n')
    assert "thousands" in refusal(log)
    assert read(log, decimal=",").episodes.observations[0] == pytest.approx(1.512)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d/%m/%Y %H:%M:%S.%f",
        "%d-%b-%y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%b %d, %Y %H:%M:%S.%f",
    ],
)
def test_dates_in_the_usual_forms_order_rows_across_midnight(log, form):
    midnight = np.datetime64("2026-03-01T23:59:59.500") + np.timedelta64(1, "ms") * np.round(
        1000 * (SECONDS - SECONDS[0])
    ).astype(int)
    columns = table(when=[f"{moment:{form}}" for moment in midnight.astype(object)])
    assert_rover(read(write_csv(log, {name: x[::-1] for name, x in columns.items()}), time="when"))


def test_a_clock_that_cannot_be_read_is_noted_or_if_the_map_names_it_refused(log):
    write_csv(log, table(timestamp=[f"Tuesday, bell {n}" for n in range(len(ROVER))]))
    assert "taken to be in order" in assert_rover(read(log)).notes[0]
    assert "'timestamp', line 2: is not a time" in refusal(log, time="timestamp")


def test_an_accountants_negative_is_not_a_list_of_one(log):
    assert "'(1.5)' is not a number" in refusal(
        write_csv(log, table(reward=["(1.5)"] * len(ROVER)))
    )


def test_names_in_a_windows_code_page_and_in_any_case(log):
    text = write_csv(log, table()).read_text().replace("obs_speed", "Température (°C)")
    log.write_bytes(text.encode("cp1252"))
    dataset = assert_rover(read(log, observation=["OBS East", "obs_north", "température (°c)"]))
    assert dataset.names.observation[2] == "Température (°C)"


def test_two_columns_of_one_name_matter_only_if_they_are_used(log):
    header, *rows = lines_of(log, table(a=ROVER.costs, b=ROVER.costs))
    log.write_text("\n".join([header.replace(",a,b", ",note,note"), *rows]))
    assert_rover(read(log))
    assert "two columns named 'note'" in refusal(log, cost="note")


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ("# remark", None),
        (",,,,,,,", None),
        ("header", None),
        ("99,1,1,fast,1,1,1,0", "'obs_speed', line 2902: 'fast'"),
        ("99,1,1", "line 2902: 3 cells"),
    ],
)
def test_an_odd_line_far_beyond_the_first_block(log, monkeypatch, odd, message):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1 << 14)
    episodes = rover([100] * 30)
    header, *rows = lines_of(log, table(episodes=episodes))
    log.write_text("\n".join([header, *rows[:2900], odd.replace("header", header), *rows[2900:]]))
    if message:
        assert message in refusal(log)
    else:
        assert_rover(read(log), episodes)


@pytest.mark.parametrize("form", ["{}", "{:>22}", "{}  "])
@pytest.mark.parametrize("start", ["", "# "])
def test_columns_separated_by_spaces(log, form, start):
    rows = [line.split(",") for line in lines_of(log, table())]
    log.write_text(start + "".join(" ".join(map(form.format, row)) + "\n" for row in rows))
    assert_rover(read(log))


def test_a_date_with_a_space_among_such_columns_shifts_nothing(log):
    lines = lines_of(log, {"when": ["2026-03-01 10:00:00"] * len(ROVER)} | table())
    log.write_text("\n".join(lines).replace(",", " "))
    assert "10 cells under a header of 9" in refusal(log)


@pytest.mark.parametrize("row", [0, 1, 40])
@pytest.mark.parametrize("name", ["note", "operator's\nnote"])
def test_a_quoted_line_break(log, row, name):
    notes = np.where(np.arange(len(ROVER)) == row, 'belt changed,\n"restarted"\n1,2', "ok")
    assert not assert_rover(read(write_csv(log, {name: notes} | table()))).notes


@pytest.mark.parametrize(
    "below", [["Total,1,2,3,4,5,6,7"], [",,,,,,,", "SUM:,1,2,3,4,5,6,7", "Mean,1,,,,,,"]]
)
def test_rows_of_totals_are_left_out_by_their_line(log, below):
    log.write_text("\n".join([*lines_of(log, table()), *below, ""]))
    assert f"from line {len(ROVER) + len(below) // 2 + 2}." in assert_rover(read(log)).notes[0]


def test_a_last_row_with_a_label_of_the_logs_own_is_kept_and_one_with_no_time_is_named(log):
    assert_rover(read(write_csv(log, {"mode": ["max"] * len(ROVER)} | table())))
    lines = lines_of(log, {"time": dates(SECONDS)} | table())
    log.write_text("\n".join([*lines, "All runs,9,1,2,3,4,5,6,7", ""]))
    assert f"line {len(ROVER) + 2}" in refusal(log)
    assert f"line {len(ROVER) + 2}" in refusal(log, time="time")


@pytest.mark.parametrize("tables", ["one", "several"])
def test_influxdbs_annotated_csv(log, tables):
    lines = []
    for number, tag in enumerate(OBSERVED + ACTED):
        more = ",line" * (tables == "several" and number % 2)
        if tables == "several" or not number:
            lines += ["#group,false,false,false,false,true" + more.replace("line", "true")]
            lines += [
                "#datatype,string,long,dateTime:RFC3339,double,string"
                + more.replace("line", "string")
            ]
            lines += ["#default,_result,,,," + more[:1], ",result,table,_time,_value,_field" + more]
        readings = zip(dates(SECONDS), table()[tag], strict=True)
        lines += [f",,{number},{time}Z,{value},{tag}{more}" for time, value in readings]
        lines += [""] * (tables == "several")
    log.write_text("\n".join(lines), newline="\r\n")
    keys = {"observation": OBSERVED, "action": ACTED, **formulas("obs_speed", "act_left")}
    assert_rover(read(log, time="_time", signal="_field", value="_value", **keys))
    assert 'signal = "_field"' in starter_map([log])
