"""Input files carry all that a replay needs, and written files read back exactly."""

import csv
import io

import numpy as np
import pytest

from osejax.errors import InputError
from osejax.signals.files import format_input, format_trace, read_input, read_trace
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace

CLEAN = """\
# horizon = 30
# output_step = 0.1
# interpolation = linear
# parameter k = 1.25
time,throttle,brake
0,100,0
7.5,12.25,325.5
"""
SETTINGS = {"horizon": 30, "output_step": 0.1, "interpolation": "linear", "parameters": {"k": 1.25}}


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "input.csv").write_bytes(text.encode(encoding))
        return tmp_path / "input.csv"

    return save


def through_a_spreadsheet(text, delimiter, quoting=csv.QUOTE_MINIMAL):
    saved = io.StringIO()
    rows = [[*row, "", ""][:3] for row in csv.reader(io.StringIO(text))]
    csv.writer(saved, delimiter=delimiter, quoting=quoting).writerows(rows)
    return saved.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper().replace(" K ", " k "),
        "Test 4\n# written by Kim = QA\n" + CLEAN,
        through_a_spreadsheet(CLEAN, ","),
        through_a_spreadsheet(CLEAN, "\t", csv.QUOTE_ALL),
        through_a_spreadsheet(CLEAN, ";").replace(".", ","),
    ],
    ids=["clean", "capitals", "title", "padded", "quoted", "European"],
)
def test_rows_and_settings_survive_saving(save, text, encoding):
    times, rows, settings = read_input(save(text, encoding), ["brake", "throttle"])
    assert times.tolist() == [0, 7.5]
    assert rows.tolist() == [[0, 100], [325.5, 12.25]]
    assert settings == SETTINGS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0,100,0", "1,100,0", "line 6: an input must start at time 0"),
        ("7.5,", "0,", "line 7: the time 0.0 s repeats that of line 6"),
        ("12.25", "", "line 7: 'throttle' at time 7.5 s is empty"),
        ("brake", "break", "line 5: unknown column 'brake'"),
        ("horizon", "horizn", "line 1: unknown setting 'horizn'. Did you mean 'horizon'"),
        ("= 30", "= -30", "line 1: horizon must be a finite number above zero"),
        ("= 30", "30", "line 1: cannot read the setting"),
        ("linear", "liner", "line 3: unknown interpolation"),
        ("1.25", "1,250", "line 4: k must be a number"),
        ("# output_step = 0.1", "# horizon = 20", "line 2: horizon is set twice"),
    ],
)
def test_faults_name_their_line(save, old, new, message):
    with pytest.raises(InputError, match=message):
        read_input(save(CLEAN.replace(old, new)), ["throttle", "brake"])


@pytest.mark.parametrize(
    "names", [["u"], [], ["a,b", 'say "x"', "=1+1"], ["time", "t"], ["x[1,2]", "der(x)", "Ω"]]
)
def test_written_input_reads_back_exactly(save, names):
    space = InputSpace(dict.fromkeys(names, (0, 1)), 1 / 3, 7, "cubic")
    rows = np.random.default_rng(0).uniform(size=space.shape)
    parameters = {"k": 0.1 + 0.2, "m[1,2]": -1e-300}
    read = read_input(save(format_input(space, rows, 1 / 300, parameters)), names)
    np.testing.assert_array_equal(read.rows, rows)
    np.testing.assert_array_equal(read.times, space.times)
    assert read.settings == {
        "horizon": 1 / 3,
        "output_step": 1 / 300,
        "interpolation": "cubic",
        "parameters": parameters,
    }


def test_written_trace_is_plain_csv_and_reads_back(save):
    trace = Trace([0, 0.1], {"a,b": [1 / 3, 2.0], "gear": [1, 2]}, integer=["gear"])
    text = format_trace(trace)
    assert list(csv.reader(io.StringIO(text))) == [
        ["time", "a,b", "gear"],
        ["0.0", "0.3333333333333333", "1"],
        ["0.1", "2.0", "2"],
    ]
    assert read_trace(save(text))["a,b"].tolist() == [1 / 3, 2.0]


def test_wrong_shapes_are_not_written():
    with pytest.raises(InputError, match="holds one trace"):
        format_trace(Trace([0], {"x": [[1], [2]]}))
    with pytest.raises(InputError, match=r"the model takes \(2, 1\)"):
        format_input(InputSpace({"u": (0, 1)}, 1, 2), np.zeros((3, 1)), 0.1, {})


def test_the_step_is_a_setting_but_the_word_is_not(save):
    space = InputSpace({"u": (0, 1)}, 1, 2)
    text = format_input(space, np.zeros((2, 1)), 0.1, {}, step=1 / 300)
    remarks = "Step response\n# Step 2: gain = 5\n# steps = 4\n"
    assert read_input(save(remarks + text), ["u"]).settings["step"] == 1 / 300
