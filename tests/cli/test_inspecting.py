import json
from pathlib import Path

LONG = "station,p,q,POC,v\nA,2005,31,1,1\nA,2005,31,2,5\nA,2005,32,1,3\n"


def test_inspect_needs_no_stations_and_says_what_it_assumed(stjax):
    Path("a.csv").write_text("Title\nyear,month,A,B\n61,1,1,\n61,2,3,4\n")
    status, out, err = stjax("inspect a.csv")
    assert (status, err) == (0, "")
    for said in (
        "line 2",
        "two-digit years",
        "2 from 1961-01-01",
        "3 readings from 1 to 4",
        "--sites",
    ):
        assert said in out


def test_the_flags_that_a_refusal_names_settle_it(stjax):
    Path("a.csv").write_text(LONG)
    line = "inspect a.csv --time year=p,doy=q --value v"
    status, out, err = stjax(line)
    assert status == 1 and "doy from 'q'" in out
    assert "--only POC=1" in err and "--variable POC" in err
    assert json.loads(stjax(f"{line} --only POC=1 --json").out)["shape"] == [2, 1, 1]
    assert list(json.loads(stjax(f"{line} --variable POC --json").out)["variables"]) == ["1", "2"]


def test_several_files_and_patterns(stjax):
    for name in "AB":
        Path(f"{name}.txt").write_text("2005-01-01,1\n2005-01-02,2\n")
    for files in ("A.txt B.txt", "*.txt"):
        assert json.loads(stjax(f"inspect {files} --names date,v --json").out)["sites"] == [
            "A",
            "B",
        ]
