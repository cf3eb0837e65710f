import json
from pathlib import Path

LEAD = "station,date,lead,nd,cut\nA,2021-03-01,,1,0.5\nA,2021-03-02,2,0,\nA,2021-03-03,,0,\n"


def test_inspect_counts_censored_readings(stjax):
    Path("a.csv").write_text(LEAD)
    line = "inspect a.csv --censored nd --limit cut"
    assert "2 readings from 0.5 to 2, 1 censored, 1 gaps" in stjax(line).out
    facts = json.loads(stjax(f"{line} --json").out)
    assert facts["variables"]["lead"]["censored"] == 1 and facts["covariates"] == []


def test_messages_name_the_flags(stjax):
    Path("a.csv").write_text(LEAD)
    status, _, err = stjax("inspect a.csv --value lead --censored nd")
    assert status == 1 and "line 2" in err and "--limit" in err
    Path("b.csv").write_text("station,date,remark,lead\nA,2021-03-01,<,1\nA,2021-03-02,,2\n")
    assert "1 censored" in stjax("inspect b.csv").out
    out = stjax("inspect b.csv --censored none").out
    assert "1 censored" not in out and "--censored" in out
