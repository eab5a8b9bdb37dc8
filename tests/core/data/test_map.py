"""The map's file and its expressions: what they mean, and that bad text gets only a message."""

import contextlib
import math

import numpy as np
import pytest
import tomli
from hypothesis import given, settings
from hypothesis import strategies as st

from fawac.data.mapping.expression import Expression
from fawac.data.mapping.file import Map, map_line, read_map
from fawac.data.reader import read_dataset, starter_map
from fawac.errors import ConfigError, FawacError
from tests.logs import ROVER, SECONDS, STEP, assert_rover, read, table, write_csv

SIGNALS = {"a": np.array([-2.5, 0, 1, 4]), "b c": np.array([3.0, 0, 1, -0.5])}


def combined(parts):
    """Each is an expression's text, and the same in Python."""

    def of(ours, python=None):
        return lambda *xs: (
            ours.format(*(x[0] for x in xs)),
            (python or ours).format(*(x[1] for x in xs)),
        )

    unary = [of("(-{})"), of("abs({})"), of("(not {})"), of("sin({})")]
    binary = [of(f"({{}} {op} {{}})") for op in ("+", "-", "*", "<", "<=", ">", "==", "!=")]
    binary += [of("({} and {})", "bool({} and {})"), of("({} or {})", "bool({} or {})")]
    binary += [of("min({}, {})"), of("max({}, {})"), of("({} / (1 + abs({})))")]
    ternary = [of("({} < {} <= {})"), of("({} if {} else {})")]
    return st.one_of(
        st.builds(lambda form, xs: form(*xs), st.sampled_from(forms), st.tuples(*[parts] * count))
        for count, forms in enumerate((unary, binary, ternary), start=1)
    )


LEAVES = st.sampled_from([("a", "a"), ("`b c`", "b"), ("2", "2"), ("0.5", "0.5"), ("True", "1")])


@settings(max_examples=300)
@given(st.recursive(LEAVES, combined, max_leaves=12))
def test_an_expression_means_what_python_means_row_by_row(pair):
    text, python = pair
    rows = zip(*SIGNALS.values(), strict=True)
    wanted = [float(eval(python, {"a": float(a), "b": float(b), "sin": math.sin})) for a, b in rows]
    assert np.broadcast_to(Expression("cost", text)(SIGNALS.get), 4).tolist() == pytest.approx(
        wanted
    )


@pytest.mark.parametrize(
    "text",
    ["a > 1", "not a", "a and 0", "1 or a", "a != a", "max(a, 1) > 0", "a ** 0", "1 if a else 1"],
)
def test_an_unknown_value_never_becomes_a_known_one(text):
    assert np.isnan(Expression("cost", text)(lambda _: np.array([np.nan]))).all()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "open('x', 'w')",
        "a.__class__",
        "a.sum()",
        "(lambda: 1)()",
        "[x for x in a]",
        "f'{a}'",
        "(b := 1)",
        "a[a]",
        "a @ a",
        "a & a",
        "a is a",
        "a in a",
        "'x' * 9",
        "'x'",
        "abs(x=a)",
        "abs(*a)",
        "abs(a, a)",
        "1j",
        "None",
        "a; a",
        "a # b",
        "`a",
        "",
        "-" * 500 + "a",
        "(" * 500 + "a" + ")" * 500,
        "9" * 400,
    ],
    ids=lambda text: text[:30],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ConfigError, match="An expression has"):
        Expression("cost", text)(SIGNALS.get)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    lists = [str(row.tolist()) for row in ROVER.observations]
    mode = np.where(ROVER.costs > 0, "Too Fast", "fine")
    columns = table(
        pose=lists, mode=mode, time=SECONDS, step=STEP, **{"Pos X (m)": STEP, "a-b": ROVER.costs}
    )
    return write_csv(tmp_path_factory.mktemp("map") / "log.csv", columns)


@pytest.mark.parametrize(
    "cost",
    [
        "a-b",
        "`a-b`",
        "pose[2] > 0.6005",
        "pose[-1] > 0.6005",
        "`pose[2]` > .6005",
        "any(pose[2:] > 0.6005)",
        "norm(pose[2:3]) > 0.6005",
        "mode == 'too fast'",
        'not mode != "Too Fast"',
        "OBS_SPEED > 0.6005\n and `Pos X (m)` < 99",
    ],
)
def test_ways_to_say_the_same_cost(log, cost):
    assert_rover(read(log, cost=cost))


WORDS = [
    "obs_speed",
    "pose",
    "mode",
    "time",
    "episode",
    "act_*",
    "`Pos X (m)`",
    "cost",
    "made",
    "*",
]
MARKS = [
    *"()[]`'\".,:-+*/<>% ",
    "**",
    "==",
    " and ",
    "not ",
    "0",
    "2",
    "1e308",
    "9**9**9",
    "abs(",
    "min(",
    "norm(",
    "where(",
    "\0",
    "é",
]
TEXT = st.one_of(
    st.sampled_from(WORDS),
    st.lists(st.sampled_from(WORDS + MARKS), max_size=7).map("".join),
    st.text(max_size=8),
)
VALUES = st.one_of(
    TEXT,
    TEXT,
    st.lists(TEXT, max_size=3),
    st.integers(),
    st.floats(),
    st.booleans(),
    st.dictionaries(st.one_of(st.just("made"), TEXT), st.one_of(TEXT, st.floats()), max_size=2),
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(list(Map.model_fields)), VALUES, max_size=2))
def test_any_map_gives_finite_episodes_or_a_message(log, keys):
    path = log.with_name("map.toml")
    written = (
        map_line(f"{key}.{map_line('', name)[3:]}", each)
        if isinstance(value, dict)
        else map_line(key, value)
        for key, value in keys.items()
        for name, each in (value.items() if isinstance(value, dict) else [(0, 0)])
    )
    path.write_text("\n".join(written))
    with contextlib.suppress(FawacError):
        episodes = read_dataset([log], None, path).episodes
        assert all(np.isfinite(array).all() for array in episodes.arrays().values())
        assert episodes.costs.min() >= 0 and episodes.last_steps[-1]


@given(st.text(min_size=1))
def test_any_name_stays_text_in_a_line_of_a_map(name):
    assert tomli.loads(map_line("ignore", [name])) == {"ignore": [name]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_map_however_it_was_saved(tmp_path, encoding):
    text = 'Observation = "x"\r\nEpisode-Steps = 5\r\ncost = 0\r\n[Computed]\r\nTwice = "2 * x"\r\n'
    (tmp_path / "map.toml").write_bytes(text.encode(encoding))
    wanted = Map(observation=["x"], episode_steps=5, cost="0", computed={"Twice": "2 * x"})
    assert read_map(tmp_path / "map.toml") == wanted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("observations = []", "did you mean 'observation'"),
        ("episode_steps = 0", "episode_steps"),
        ('signal = "Tag"', "together"),
        ("cost = speed > 1", "not valid TOML"),
        ("stale_seconds = nan", "stale_seconds"),
    ],
)
def test_a_bad_map_is_named(tmp_path, text, message):
    (tmp_path / "map.toml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        read_map(tmp_path / "map.toml")


def test_the_starter_lists_every_signal_and_loads_as_it_is(tmp_path):
    odd = 'x"\ncost = "1'
    columns = table(time=SECONDS, obs_stamp=SECONDS, utm=5_400_000 + STEP / 8, **{odd: STEP})
    (tmp_path / "map.toml").write_text(
        text := starter_map([write_csv(tmp_path / "log.csv", columns)])
    )
    rows = {row.split()[1]: " ".join(row.split()[2:]) for row in text.splitlines()[3:] if row[2:]}
    assert rows["utm"] == "5400000 to 5400001.625 10 Hz" and columns.keys() - rows.keys() == {odd}
    assert_rover(read_dataset([tmp_path / "log.csv"], None, tmp_path / "map.toml"))
