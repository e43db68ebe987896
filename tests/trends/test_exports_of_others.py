"""Files laid out as historians, SCADA systems, loggers and scripts write them."""

from datetime import datetime

import pytest

from tests.trends.known import COUNT, OP, PV, SP, START, assert_known, lines, read

ISO = "{t:%Y-%m-%d %H:%M:%S}"
GERMAN = "{t:%d.%m.%Y %H:%M:%S}"
US = "{t:%m/%d/%Y %I:%M:%S %p}"
PI = "{t:%d-%b-%y %H:%M:%S}"
SERIAL = (START - datetime(1899, 12, 30)).total_seconds() / 86_400


def commas(rows):
    return [
        ";".join(c.replace(".", ",") if c.count(".") == 1 else c for c in r.split(";"))
        for r in rows
    ]


def each_tag(template, tags=("FIC101.SP", "FIC101.PV", "FIC101.OP")):
    pairs = zip(tags, ("{sp}", "{pv}", "{op}"), strict=True)
    return [lines(template.replace("TAG", tag).replace("VALUE", value)) for tag, value in pairs]


def interleaved(blocks):
    return [row for rows in zip(*blocks, strict=True) for row in rows]


def in_blocks(blocks):
    return [row for rows in blocks for row in rows]


def wincc_panel():
    rows = ['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"']
    for i, stamp in enumerate(lines(GERMAN)):
        for tag, values in (("PID_Setpoint", SP), ("PID_Input", PV), ("PID_Output", OP)):
            numbers = f"{values[i]};1;{(SERIAL + i / 86_400) * 1e6:.4f}".replace(".", ",")
            rows.append(f'"{tag}";"{stamp}";{numbers}')
    return [*rows, '"$RT_OFF$";"15.03.2024 10:22:31";0;2;45366432303,2407']


FILES = {
    "PI DataLink, sampled": [",FIC101.SP,FIC101.PV,FIC101.OP", *lines(PI + ",{sp},{pv},{op}")],
    "PI DataLink, compressed": [
        "FIC101.SP,,FIC101.PV,,FIC101.OP,",
        ",".join([f"Number of Values:,{COUNT}"] * 3),
        *lines(f"{PI},{{sp}},{PI},{{pv}},{PI},{{op}}"),
    ],
    "PI Vision": [
        "Data Source,Time,Value",
        *in_blocks(each_tag("\\\\PISRV01\\TAG," + ISO + ",VALUE")),
    ],
    "PHD": [
        "Tag Name,Timestamp,Value,Confidence",
        *in_blocks(each_tag("TAG," + US + ",VALUE,100")),
    ],
    "IP.21": [
        "NAME        IP_TREND_TIME         IP_TREND_VALUE",
        "----------- --------------------  --------------",
        *(row for rows in each_tag("TAG   " + PI + ".0   VALUE") for row in rows[::-1]),
    ],
    "WinCC trend control": [
        ";".join(f'"{tag} Time";"{tag} ValueY"' for tag in ("Sollwert", "Istwert", "Stellgrad")),
        *commas(lines(f"{GERMAN};{{sp}};{GERMAN};{{pv}};{GERMAN};{{op}}")),
    ],
    "WinCC panel": wincc_panel(),
    "FactoryTalk, wide": [
        ";Date,Time,Millitm,Marker,FIC101\\SP,Sts_00,FIC101\\PV,Sts_01,FIC101\\CV,Sts_02",
        *lines("{t:%m/%d/%Y},{t:%H:%M:%S},250,,{sp},,{pv},,{op},"),
    ],
    "FactoryTalk, narrow": [
        ";Date,Time,Millitm,Tagname,Value,Status,Marker",
        *interleaved(each_tag("{t:%m/%d/%Y},{t:%H:%M:%S},17,[PLC]TAG,VALUE,,")),
    ],
    "Logix trend": [
        'Controller Name:,"Line1"',
        'Trend Name:,"Flow"',
        "Trend Tags:,3",
        "Sample Period:,1000 ms",
        'Start Time:,"03/15/2024 10:20:30;000"',
        "",
        'Header:,Date,Time,"FIC101.SP","FIC101.PV","FIC101.CVEU"',
        *lines('Data,"{t:%m/%d/%Y}","{t:%H:%M:%S};000",{sp},{pv},{op}'),
    ],
    "Ignition": [
        '"t_stamp","Area 1/FIC101/SP","Area 1/FIC101/PV","Area 1/FIC101/CV"',
        *lines('"{t:%a %b %d %H:%M:%S} CET {t:%Y}","{sp}","{pv}","{op}"'),
    ],
    "Wonderware": [
        "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality",
        *interleaved(each_tag(ISO + ".0000000,TAG,VALUE,VALUE,0,192,192")),
    ],
    "DeltaV": [
        "Time\tFIC-101/PID1/SP.CV\tFIC-101/PID1/PV.CV\tFIC-101/PID1/OUT.CV\tFIC-101/MODE.ACTUAL",
        *lines(US + "\t{sp}\t{pv}\t{op}\tAUTO"),
    ],
    "TIA trace": [
        'Sample,X(ms),"PID_1".Setpoint,"PID_1".ScaledInput,"PID_1".Output',
        *lines("{i},{i}000,{sp},{pv},{op}"),
    ],
    "LabVIEW": [
        "LabVIEW Measurement\t",
        "Writer_Version\t2",
        "Decimal_Separator\t,",
        "***End_of_Header***\t",
        "\t",
        "Channels\t3\t\t\t",
        "Samples\t120\t120\t120\t",
        "Date" + "\t2024/03/15" * 3 + "\t",
        "Time" + "\t10:20:30,938945770263671875" * 3 + "\t",
        "X_Dimension\tTime\tTime\tTime\t",
        "Delta_X" + "\t1,000000" * 3 + "\t",
        "***End_of_Header***\t\t\t\t",
        "X_Value\tSetpoint\tProcess Variable\tOutput\tComment",
        *(row.replace(".", ",") for row in lines("{s:.6f}\t{sp:.6f}\t{pv:.6f}\t{op:.6f}")),
    ],
    "Arduino plotter": [
        "Booting",
        *lines("{t:%H:%M:%S}.120 -> Setpoint:{sp} Input:{pv} Output:{op}"),
    ],
    "Arduino with units": lines("t={i}000 SP = {sp} C, PV = {pv} C, OUT = {op} %"),
    "Arduino monitor": [
        "10:20:29.100 -> SP,PV,OP",
        *lines("{t:%H:%M:%S}.120 -> {sp},{pv},{op}"),
    ],
    "Arduino, joined in a line": ["5,24.1", "millis,SP,PV,OP", *lines("{i}000,{sp},{pv},{op}")],
    "MATLAB save -ascii": lines("   {s:.7e}   {sp:.7e}   {pv:.7e}   {op:.7e}"),
    "MATLAB timetable": ["Time,r,y,u", *lines("{i} sec,{sp},{pv},{op}")],
    "numpy": ["# t sp pv op", *lines("{s:.18e} {sp} {pv} {op}")],
    "numpy with another header": ["# t,sp,pv,op", *lines("{s} {sp} {pv} {op}")],
    "pandas": [",time,sp,pv,op", *lines("{i},{s},{sp},{pv},{op}")],
    "pandas without names": [",0,1,2,3", *lines("{i},{s},{sp},{pv},{op}")],
    "pandas with durations": [",sp,pv,op", *lines("0 days {t:%H:%M:%S},{sp},{pv},{op}")],
    "R": ['"time" "sp" "pv" "op"', *lines("{s} {sp} {pv} {op}")],
    "aligned in columns": [
        "Date        Time       Set point   PV (degC)   Output [%]",
        *lines("{t:%d/%m/%Y  %H:%M:%S} {sp:10} {pv:10} {op:10}"),
    ],
    "Excel with its separator": ["sep=;", "Zeit [s];W;X;Y", *commas(lines("{s};{sp};{pv};{op}"))],
    "each line in quotes": ['"Time,SP,PV,OP"', *lines('"{s},{sp},{pv},{op}"')],
    "Markdown": ["| t | SP | PV | OP |", "|--|--|--|--|", *lines("| {s} | {sp} | {pv} | {op} |")],
    "loop and parameter apart": [
        "Time,Loop,Parameter,Value",
        *interleaved(each_tag(ISO + ",FIC101,TAG,VALUE", ("SV", "PV", "MV"))),
    ],
    "a row for each tag, and no header": interleaved(each_tag(ISO + ";TAG;VALUE;192")),
    "the time last": ["OP,PV,SP,Time", *lines("{op},{pv},{sp}," + ISO)],
    "units and descriptions": [
        "Plant 7 trend",
        "",
        "Time,FIC101.SP,FIC101.PV,FIC101.OP",
        "ms,m3/h,m3/h,%",
        ",Feed setpoint,Feed flow,Feed valve",
        *lines("{i}000,{sp},{pv},{op}"),
    ],
    "a table of pens above": [
        "Pen,Min,Max,Colour",
        *(f"{pen},0,100,255" for pen in (1, 2, 3)),
        "Time,SP,PV,OP",
        *lines("{s},{sp},{pv},{op}"),
    ],
}
NEEDS = {"Arduino with units": {"time_unit": "ms"}}


@pytest.mark.parametrize("kind", FILES)
def test_it_reads(tmp_path, kind):
    assert_known(read(tmp_path, FILES[kind], **NEEDS.get(kind, {})))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("PI DataLink, compressed", "FIC101"),
        ("PHD", "FIC101"),
        ("DeltaV", "FIC-101/PID1"),
        ("loop and parameter apart", "FIC101"),
        ("pandas", None),
    ],
)
def test_the_loop_is_named_after_its_tags(tmp_path, kind, name):
    assert read(tmp_path, FILES[kind]).name == name


def test_milliseconds_in_a_column_of_their_own_are_added(tmp_path):
    trend = read(tmp_path, FILES["FactoryTalk, wide"])
    assert trend.started_at == "2024-03-15T10:20:30.250000"
