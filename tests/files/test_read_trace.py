"""Trace files as people save them give the same numbers as clean ones, or a clear refusal."""

import numpy as np
import pytest

from osejax.errors import InputError
from osejax.signals.files import read_trace

CLEAN = "time,speed,gear\n0,1.5,1\n0.5,-2.25,2\n2,1200.5,2\n"
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, signals=("speed", "gear"), **options):
        path = tmp_path / "trace.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, signals, **options)

    return read


def with_times(*times, heading="time"):
    values = ["1.5,1", "-2.25,2", "1200.5,2"]
    return f"{heading},speed,gear\n" + "".join(map("{},{}\n".format, times, values))


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "bars": CLEAN.replace(",", "|"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": ("Prüfstand 3\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": "Run 7, time of day 10:00\n\n" + CLEAN,
    "title with the word time": "time,12:00\noperator,Kim\n" + CLEAN,
    "Excel's separator line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": CLEAN.replace("\n", "\n# checked, twice\n"),
    "header as a comment": "# " + CLEAN,
    "Time": "Time,Speed,GEAR\n" + BODY,
    "t": "t,speed,gear\n" + BODY,
    "units": "time (s),speed [km/h],gear\n" + BODY,
    "row of units": "time,speed,gear\ns,km/h,-\n" + BODY,
    "stray spaces": " " + CLEAN.replace(",", " , ").replace("\n", " \n "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "quoted": '"time","speed","gear"\n"0","1,5","1"\n"0,5","-2,25","2"\n"2","1200,5","2"\n',
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "European thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "exponents": CLEAN.replace("1200.5", "1.2005E+03"),
    "text columns": 'note,gear,time,speed\n"a, b",1,0,1.5\n,2,0.5,-2.25\n"c\nd",2,2,1200.5\n',
    "index column": ",time,speed,gear\n0,0,1.5,1\n1,0.5,-2.25,2\n2,2,1200.5,2\n",
    "temperature T": "T,time,speed,gear\n20,0,1.5,1\n19,0.5,-2.25,2\n18,2,1200.5,2\n",
    "repeated row": CLEAN + "2,1200.5,2\n",
    "milliseconds": with_times(0, 500, 2000, heading="time_ms"),
    "clock": with_times("9:59:59", "9:59:59.5", "10:00:01"),
    "ISO dates": with_times(
        "2024-02-29T23:59:59Z", "2024-02-29T23:59:59.5Z", "2024-03-01T00:00:01Z"
    ),
    "dotted dates": with_times("1.3.2024 23:59:59", "1.3.2024 23:59:59.5", "2.3.2024 0:00:01"),
    "year first": with_times("2024/3/1 23:59:59", "2024/3/1 23:59:59.5", "2024/3/2 0:00:01"),
    "month first": with_times("3/12/2024 23:59:59", "3/12/2024 23:59:59.5", "3/13/2024 0:00:01"),
    "month names": with_times(
        "29-Feb-2024 23:59:59", "29-Feb-2024 23:59:59.5", "01-Mar-2024 00:00:01"
    ),
    "AM and PM": with_times("11:59:59 AM", "11:59:59.5 AM", "12:00:01 PM"),
    "dates with AM and PM": with_times(
        "3/12/24 11:59:59 PM", "3/12/24 11:59:59.5 PM", "3/13/24 12:00:01 AM"
    ),
    "offsets": with_times(
        "2024-03-31 1:59:59 UTC+1", "2024-03-31 0:59:59.5 UTC", "2024-03-31T03:00:01+02:00"
    ),
    "across midnight": with_times("23:59:59", "23:59:59.5", "00:00:01"),
    "minutes and seconds": with_times("59:59.0", "59:59.5", "00:01.0"),
    "units in the cells": with_times("0 sec", "500 ms", "2 sec", heading="Time"),
    "units and decimal commas": "t;speed;gear\n0 s;1,5;1\n0,500 s;-2,25;2\n2 s;1200,5;2\n",
    "pandas durations": with_times("0 days 00:00:00", "0 days 00:00:00.500000", "0 days 00:00:02"),
    "a column of dates": with_times(
        "29.2.2024,23:59:59", ",23:59:59.5", "1.3.2024,00:00:01", heading="Datum,Uhrzeit"
    ),
    "timestamps": with_times(0, 0.5, 2, heading="timestamps"),
    "timeMs": with_times(0, 500, 2000, heading="timeMs"),
    "units above": "Run 7\nms,km/h,-\n" + with_times(0, 500, 2000),
    "units in a comment": with_times(0, 500, 2000).replace("\n", "\n# ms, km/h, -\n", 1),
    "labelled units": "# Units: ms km/h -\n# Run 7\n" + with_times(0, 500, 2000),
    "units with a 1": with_times(0, 500, 2000).replace("\n", "\nms,m/s,1\n", 1),
    "unit in a sentence": "# All times in milliseconds\n\nRun 7\n" + with_times(0, 500, 2000),
    "units of other things": "# Sample time in ms\nTime (ms): 10\n# t, h, v\nDay,Monday\n" + CLEAN,
    "a date above": "Date,2024-03-01\n" + CLEAN,
    "a table of dates above": "Date,Driver\n2024-03-01,Kim\n\n" + CLEAN,
    "hours beside the time": with_times("0,9", "0.5,9", "2,9", heading="Zeit,timeHour"),
    "remarks left out": "time,speed,gear,note\n0,1.5,1,a\n0.5,-2.25,2,b\n2,1200.5,2\n",
    "empty cells left out": "time,speed,gear,lap\n0,1.5,1,1\n0.5,-2.25,2\n2,1200.5,2",
    "numbered rows": with_times("#1,0", "#2,0.5", "#3,2", heading="id,time"),
    "other comments": CLEAN.replace("\n", "\n% checked\n// twice\n"),
    "day first": with_times("12/3/2024 23:59:59", "12/3/2024 23:59:59.5", "13/3/2024 0:00:01"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_trace(read, form):
    trace = read(SAME[form])
    assert trace.time.tolist() == [0, 0.5, 2]
    assert trace["speed"].tolist() == [1.5, -2.25, 1200.5]
    assert trace["gear"].tolist() == [1, 2, 2]
    assert trace.integer == ("gear",)


REFUSED = [
    (with_times(0, 2, 1), "line 4: time runs backwards, to 1.0 s from 2.0 s on line 3"),
    (with_times(0, "", 1), "line 3: the time is empty"),
    (with_times(0, 1, "Total"), "line 4: the time is 'Total'"),
    (with_times("1/3/2024 23:59:59", "2/3/2024 0:00:01"), "line 3: .* day or the month first"),
    (with_times(1709287200000, 1709287200500), "line 2: .* could be seconds, or milliseconds"),
    (with_times(45352.41, 45352.42, heading="timestamp"), "line 2: .* spreadsheet's date"),
    (with_times(0, 1, heading="time (fortnights)"), "line 1: 'fortnights'"),
    (CLEAN.replace("-2.25", ""), "line 3: 'speed' at time 0.5 s is empty"),
    ("Title\n\n" + CLEAN.replace("-2.25", "#N/A"), "line 5: 'speed' at time 0.5 s is '#N/A'"),
    (CLEAN.replace("-2.25", "inf"), "line 3: .* not a finite number"),
    (CLEAN.replace("-2.25", "2_25"), "line 3: .* not a number"),
    (CLEAN.replace("-2.25", "-2,25"), "line 3: this row has 4 cells"),
    (CLEAN + "3,1,\n", "line 5: 'gear' at time 3 s is empty.*--hold"),
    ("time,speed,gear,rpm\n0,1,1,900\n1,2,1\n", "line 3: this row has 3 cells.* cut off"),
    ("time,speed,gear,rpm\n0,1,1,900\n1,2,1\n2,3,1,950\n", "line 3: this row has 3 cells"),
    ("time,speed,gear,note\n0,1,1,ok\n1,2,1", "line 3: this row has 3 cells"),
    ('time,gear,speed\n0,1,"10"\n1,2,"1', "line 3: the file ends within a quoted cell"),
    ("id,time,speed,gear\na,0,1,1\n# b,1,200,1\n", "line 3: .* data or a comment"),
    ("id,time,speed,gear\n%b,0,1,1\nc,1,2,1\n", "line 2: .* data or a comment"),
    (
        "ms,km/h,-\n" + with_times(0, 1, heading="time (s)"),
        "line 1: .*'ms' contradicts the heading",
    ),
    (with_times("1.3.2024,36000", "2.3.2024,36001", heading="Date,Time"), "line 3: .* new date"),
    (with_times("2024:03:01 10:00:00"), "line 2: the time is '2024:03:01 10:00:00', not"),
    (with_times("10:00", "10:30"), "line 2: .* hours and minutes, or minutes and seconds"),
    (with_times("12:59:59", "1:00:00"), "line 3: time runs backwards"),
    (with_times("13:00:00", "13:00:01", "0:00:00"), "line 4: time runs backwards"),
    (with_times("10:00:00", "2024-03-01 10:00:01"), "line 3: .* differs in form"),
    (with_times("0 ms", "500", "2 s"), "line 3: .* differs in form"),
    (with_times("2024-03-31 1:59:59 CET", "2024-03-31 3:00:00 CEST"), "line 3: .* differs in form"),
    (with_times("13/3/2024 0:00", "3/14/2024 0:00"), "line 3: .* differs in form"),
    (with_times("Feb 28 23:59:59", "Mar 1 00:00:01"), "line 3: .* leap year"),
    (
        with_times("1/3/2024,9:00:00", "2/3/2024,9:00:01", heading="Date,Time"),
        "line 3: .* month first",
    ),
    (with_times("Mon,9:00:00", "Tue,9:00:01", heading="Day,Time"), "line 2: .* date that is 'Mon'"),
    (
        with_times("2024-03-01,0:00:00", "2024-03-02,0:00:01", heading="Date,Time"),
        "line 3: .* on a new date, or the time since the start",
    ),
    ("time,speed,gear\n0,1 2 3,1\n", r"line 2: .* Name an element, as in .speed\[1\]"),
    (EUROPEAN.replace("-2,25", "-2.25"), "line 3: .* the decimal mark is ','"),
    ("time;speed;gear\n0;1.234;1\n", "line 2: '1.234' could be 1.234 or 1234"),
    ("time\tspeed\tgear\n0\t1,234\t1\n", "line 2: '1,234' could be 1.234 or 1234"),
    ("time speed gear\n0 1 1\n1 2\n", "line 3: this row has 2 cells"),
    ('time,speed,gear,note\n0,1,1,"open\n1,2,1,b\n', "line 2: a quote opens here"),
    ("time,speed,speed,gear\n0,1,2,1\n", "line 1: columns 2 .* and 3 .* could both be 'speed'"),
    ("time,time,speed,gear\n0,1,2,1\n", "line 1: both 'time' and 'time' could be the time"),
    (CLEAN.replace("speed", "sped"), "line 1: unknown column 'speed'. Did you mean 'sped'"),
    (CLEAN.replace("time", "when"), "line 1: no column is named 'time'"),
    (BODY, "line 1: no column is named 'time'"),
    ("time,speed,gear\n", "line 1: there are no rows"),
    ("\n", "is empty"),
    (CLEAN.encode() + b"\0" * (2 - len(CLEAN) % 2), "not a text file"),
    (b"PK\x03\x04sheet", "not a text file"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[row[1] for row in REFUSED])
def test_refusals_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"trace.csv.*{message}"):
        read(content)


def test_options_settle_what_the_file_leaves_open(read):
    content = "time;speed\n0;1.234\n"
    assert read(content, "speed", decimal=".")["speed"].tolist() == [1.234]
    assert read(content, "speed", decimal=",")["speed"].tolist() == [1234]
    trace = read("when:speed\n3:4\n", "speed", delimiter=":", time_column="when")
    assert (trace.time.tolist(), trace["speed"].tolist()) == ([3], [4])
    stamped = read(with_times(1709287200000, 1709287200500, heading="timestamp (ms)"))
    assert stamped.time.tolist() == [1709287200, 1709287200.5]


@pytest.mark.parametrize(
    ("heading", "times", "seconds"),
    [
        ("Date,Time", ["2024-03-01,10:00:00", "2024-03-02,10:00:01"], [0, 86401]),
        ("Time,when", ["10:00,01-Mar-2024", "9:30,03-Mar-2024"], [0, 171000]),
        ("Year,Month,Day,Time", ["2024,3,1,10:00:00", "2024,4,1,10:00:01"], [0, 31 * 86400 + 1]),
        ("firmware,time", ["1.2.3,10:00:00", "1.2.4,10:00:01"], [0, 1]),
        ("Date,Time", ["2024-03-01,0", "2024-03-02,1"], [0, 1]),
        ("time", ["24/03/01 10:00:00", "24/03/02 10:00:01"], [0, 86401]),
        ("time", ["31.01.24 10:00:00", "01.02.24 10:00:01"], [0, 86401]),
        ("time", ["24-Mar-01 10:00:00", "24-Mar-02 10:00:01"], [0, 86401]),
        ("time", ["2024-03-01 10:00:00:100", "2024-03-01 10:00:00:200"], [0, 0.1]),
        ("day,time", ["1,10:00:00", "3,10:00:00"], [0, 172800]),
        ("Date", ["1/3/2024", "2/3/2024", "13/3/2024"], [0, 86400, 12 * 86400]),
        ("time (mm:ss)", ["10:00", "10:30"], [0, 30]),
        ("time (hh:mm)", ["10:00", "10:30"], [0, 1800]),
        ("time", ["23:59:59", '"1 day, 0:00:01"'], [0, 2]),
        ("time", ["2024-03-01 10:00:00.000000001", "2024-03-01 10:00:00.000000003"], [0, 2e-9]),
    ],
)
def test_distances_between_dates(read, heading, times, seconds):
    assert read(with_times(*times, heading=heading)).time.tolist() == seconds


@pytest.mark.parametrize("heading", ["clockMs", "ms", "ms since start", "uptime_ms_gps", "TIMEMS"])
def test_a_chosen_time_column_keeps_its_unit(read, heading):
    assert read(with_times(0, 500, heading=heading), time_column=heading).time.tolist() == [0, 0.5]


def test_hold_keeps_the_last_value_and_joins_the_rows_of_an_instant(read):
    content = "time,speed,gear\n0,1,\n0,,2\n1,3,\n2,4,\n2,,5\n3,6,6\n3,7,\n"
    trace = read(content, hold=True)
    assert np.c_[trace.time, trace["speed"], trace["gear"]].tolist() == [
        [0, 1, 2], [1, 3, 2], [2, 4, 5], [3, 6, 6], [3, 7, 6],
    ]  # fmt: skip
    with pytest.raises(InputError, match=r"line 2: 'gear' .* no earlier value.* start at line 3"):
        read("time,speed,gear\n0,1,\n1,2,3\n", hold=True)
    with pytest.raises(InputError, match="line 3: 'gear' at time 1 s is NaN"):
        read("time,speed,gear\n0,1,1\n1,,NaN\n", hold=True)


@pytest.mark.parametrize("rows", ["0,1 2.5 3\n1,1 700 300\n", '0,"[1, 2.5, 3]"\n1,[1 700 300]\n'])
def test_arrays_in_cells_are_read_by_element(read, rows):
    assert read("time,y\n" + rows, ["y[2]"])["y[2]"].tolist() == [2.5, 700]
    assert read("time,y\n" + rows, None).names == ("y[1]", "y[2]", "y[3]")
    with pytest.raises(InputError, match="end at element 3"):
        read("time,y\n" + rows, ["y[4]"])
    with pytest.raises(InputError, match=r"line 4: .* the first row's has 3 elements"):
        read("time,y\n" + rows + "2,1 2\n", ["y[2]"])


@pytest.mark.parametrize("rows", [1, 3000])
@pytest.mark.parametrize("name", ["°C", "µs", "Ü", "ÄÖÜ", "m/s²", "Größe €", "Δp", "温度"])
def test_short_and_long_files_keep_their_letters(read, name, rows):
    content = f"t,{name}\n" + "".join(f"{row},1\n" for row in range(rows))
    wide = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
    for encoding in ["utf-8", "utf-8-sig", "cp1252", *wide]:
        for text in (content, content.rstrip()):
            if encoding != "cp1252" or name not in ("Δp", "温度"):
                assert read(text.encode(encoding), None).names == (name,), encoding


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"delimiter": "ab"}])
def test_bad_options_are_refused(read, option):
    with pytest.raises(InputError, match=f"the {next(iter(option))}.* must be"):
        read(CLEAN, **option)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_trace(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_trace(tmp_path)


def test_without_names_every_column_of_numbers_is_read(read):
    trace = read("t,speed (km/h),note,der(x),on\n0,1.5,a,2,TRUE\n1,2.5,b,3,false\n", None)
    assert {name: values.tolist() for name, values in trace.signals.items()} == {
        "speed": [1.5, 2.5],
        "der(x)": [2, 3],
        "on": [1, 0],
    }


def test_names_that_differ_in_case_keep_their_own_columns(read):
    trace = read("time,V,v\n0,1,2\n", ["v", "V"])
    assert (trace["V"][0], trace["v"][0]) == (1, 2)


def test_long_file_matches_numpy_and_keeps_line_numbers(read, tmp_path):
    random = np.random.default_rng(0)
    table = np.c_[np.cumsum(random.uniform(0.1, 1, 30_000)), random.normal(size=(30_000, 2))]
    path = tmp_path / "long.txt"
    np.savetxt(path, table, header="time speed gear")
    trace = read_trace(path)
    np.testing.assert_array_equal(np.c_[trace.time, trace["speed"], trace["gear"]], table)
    with pytest.raises(InputError, match="line 30002: time runs backwards"):
        read(path.read_text() + "1 2 3\n")
