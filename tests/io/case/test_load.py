import pytest

from parhalf import InputError
from parhalf.io.case.builtins import builtin_names
from parhalf.io.case.document import read_setting
from parhalf.io.case.load import load_case, stored_case

CLEAN = """title = "Caf\u00e9"
[domain]
modes = [9, 11]
length = "2*pi"
[parameters]
A = -0.5
[flow]
velocity = ["A*sin(y)", "-2*cos(x)"]
[initial]
density = "2 + cos(x)"
[time]
end = 1.0
[solver]
method = "half-density"
[output]
marginals = ["xy"]
every = 0.25
"""


def load(tmp_path, data, *settings):
    (tmp_path / "case.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return load_case(tmp_path / "case.toml", map(read_setting, settings))


def meaning(case):
    request = vars(case.request) | {"outputs": [vars(one) for one in case.request.outputs]}
    return vars(case) | {"text": None, "request": request | {"computed": None}}


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "letter case": CLEAN.replace("[flow]", "[Flow]")
    .replace("modes", "MODES")
    .replace("half-d", "Half-D")
    .replace("xy", "XY"),
    "quoted numbers": CLEAN.replace("1.0", '"1.0"').replace("9,", '"9",').replace("-0.5", '"-0.5"'),
    "pasted signs": CLEAN.replace("-2*", "\u22122\u00b7").replace("2*pi", "2\u00d7\u03c0"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_other_ways_of_saving_mean_the_same(tmp_path, name):
    case = load(tmp_path, VARIANTS[name])
    assert meaning(case) == meaning(load(tmp_path, CLEAN))
    assert stored_case(case.text, 2).problem.velocity == case.problem.velocity


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("modes =", "mdoes =", "domain.mdoes: unknown key. Did you mean 'modes'"),
        ("[flow]", "[flwo]", "Did you mean 'flow'"),
        ("end = 1.0", "end = 1.0\nevery = 2", r"time.every: .* under \[output\]"),
        ("end = 1.0", "end = = 1", "line 12"),
        ("end = 1.0", "end = 1,5", "line 12.*decimal comma"),
        ("end = 1.0", 'end = "1,5"', "time.end.*decimal comma"),
        ("every = 0.25", "times = [0,5, 1,0]", "line 17.*decimal comma"),
        ("end = 1.0", "end = nan", "time.end.*not finite"),
        ("end = 1.0", "end = true", "time.end.*not a number"),
        ("end = 1.0", "", "time.end: missing"),
        ("[9, 11]", "[9, 11, 13]", "domain.modes: 3 value"),
        ("[9, 11]", "9.5", "domain.modes.*whole number"),
        ("sin(y)", "sin(z)", r"flow.velocity\[0\].*no axis z"),
        ('["xy"]', '["xz"]', "output.marginals"),
        ("A = -0.5", "A = 1\nsin = 2", "parameters.sin"),
        ("A = -0.5", "a = 1", "unknown name 'A'"),
        ("every = 0.25", "every = 1e-9", "limit of 100000"),
        ("every = 0.25", "times = [2]", "output.times.*outside"),
        ("every = 0.25", "every = 0.25\ntimes = [1]", "alternatives"),
        ("every = 0.25", 'checkpoint_every = "10"', "output.checkpoint_every.*duration"),
        ("every = 0.25", 'averages = {"a b" = 1, "a-b" = 2}', "collide"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CLEAN.replace(old, new))


def test_settings(tmp_path, caplog):
    settings = "domain.modes=5", "Domain.Modes=8", "output.times=[0.5]", "initial.density=1+x"
    case = load(tmp_path, CLEAN, *settings)
    assert case.solver.modes == (9, 9) and "raised by one" in caplog.text
    assert case.request.times == (0.5,) and "every" not in case.text
    assert case.problem.initial.density([0.5, 0.0], 0.0) == 1.5


@pytest.mark.parametrize(
    ("start", "end", "every", "times"),
    [
        (0, 3, 0.1, [n / 10 for n in range(31)]),
        (0.1, 0.7, 0.2, [0.1, 0.3, 0.5, 0.7]),
        (1, 2, 0.3, [1, 1.3, 1.6, 1.9, 2]),
        (1, 0.5, 0.2, [1, 0.8, 0.6, 0.5]),
        (2, 2, 0.2, [2]),
    ],
)
def test_output_times_are_exact(tmp_path, start, end, every, times):
    case = load(tmp_path, CLEAN, f"time.start={start}", f"time.end={end}", f"output.every={every}")
    assert list(case.request.times) == times


def test_the_built_in_cases_load():
    assert {"abc", "abc-printed", "circle", "kuramoto", "sine-flow"} <= set(builtin_names())
    assert {"pendulum", "van-der-pol", "lorenz", "double-gyre", "oscillators"} <= {*builtin_names()}
    assert all(load_case(name).title != name for name in builtin_names())
    assert load_case("abc").request.times == (0, 0.2, 0.4, 0.6, 0.8, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.encode("utf-16"), "line 1: .* not in UTF-8. Save it"),
        (CLEAN.encode("cp1252"), "line 1: .* not in UTF-8. Save it"),
        (CLEAN.replace("Caf\u00e9", "\u8868").encode("cp932"), "not in UTF-8. Save it"),
        (CLEAN.replace("\u00e9", "e").encode("utf-16-be"), "Save the file as UTF-8"),
        (CLEAN.replace("\n", "\r"), "Unix or Windows line ends"),
        (CLEAN.replace("-0.5", "\u22120.5"), "line 6: .* minus sign. Retype"),
        (CLEAN.replace('"2 + cos(x)"', "\u201c2\u201d"), "line 10: .* quotation mark. Retype"),
        (CLEAN.replace("end = ", "end\u00a0=\u00a0"), "line 12: .* no-break space. Retype"),
    ],
)
def test_what_is_not_toml_in_utf_8_has_its_cause_named(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, data)
